"""Join the tasks' outcomes into the record that every output is made from."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from sdf_at.evaluation import (
    BEST,
    GAMMAS,
    RESULTS_FORMAT,
    Evaluation,
    GalleryItem,
    accuracy_curve,
    format_radius,
    median,
    square_warnings,
    summarize_distances,
    wilson_interval,
)
from sdf_at.runs.evaluate.subject import Subject
from sdf_at.runs.evaluate.tasks import Outcome

_GALLERY_SIZE = 9
_COSINE_BINS = 40

Group = tuple[str, str, str]  # kind, norm, name


def assemble(
    record: Mapping[str, Any],
    subject: Subject,
    predicted: Tensor,
    groups: Mapping[Group, Sequence[Outcome]],
    warnings: Sequence[str],
    keep_examples: bool,
) -> Evaluation:
    labels = subject.images.labels[subject.images.rows]
    results = {"format": RESULTS_FORMAT, **record, "warnings": list(warnings)}
    results |= {"clean": _accuracy(predicted == labels), "robust_accuracy": [], "minimum_norm": []}
    samples = {
        "index": subject.images.rows.tolist(),
        "label": labels.tolist(),
        "class": [subject.class_names[label] for label in labels.tolist()],
        "predicted": predicted.tolist(),
    }
    evaluation = Evaluation(results | {"curvature": {}}, samples)
    for norm in dict.fromkeys(norm for _, norm, _ in groups):
        attacks = {g[2]: _joined(o) for g, o in groups.items() if g[:2] == ("minimum_norm", norm)}
        least = _add_attacks(evaluation, norm, attacks)
        if attacks and not evaluation.gallery:
            evaluation.gallery = _gallery(subject, norm, attacks)
        if keep_examples:
            evaluation.examples |= {f"{norm}/{k}": v["adversarial"] for k, v in attacks.items()}
        verdicts = [
            batches
            for group, outcomes in groups.items()
            if group[:2] == ("robust_accuracy", norm)
            for batches in zip(*(outcome["verdicts"] for outcome in outcomes), strict=True)
        ]
        for batches in verdicts:  # An upper bound on each image's distance, from every attack.
            least = least.where(_robust(batches), least.clamp(max=batches[0]["epsilon"]))
        for batches in verdicts:
            _add_verdict(evaluation, batches, least)
    for name, values in _joined(groups.get(("curvature", "l2", ""), [{}])).items():
        evaluation.samples[name] = values.tolist()
        spread = {"std": float(values.std(correction=0)), "median": median(values)}
        evaluation.results["curvature"][name] = {"mean": float(values.mean()), **spread}
    if keep_examples:
        evaluation.examples |= {"labels": labels, "index": subject.images.rows.clone()}
    evaluation.results["warnings"] = list(dict.fromkeys(evaluation.results["warnings"]))
    return evaluation


def _joined(outcomes: Sequence[Outcome]) -> Outcome:
    """Tensors are joined and times summed, over the batches that have them."""
    return {
        key: (torch.cat if isinstance(value, Tensor) else sum)(
            [o[key] for o in outcomes if key in o]
        )
        for key, value in outcomes[0].items()
    }


def _accuracy(correct: Tensor) -> dict[str, Any]:
    count, total = int(correct.sum()), len(correct)
    interval = wilson_interval(count, total)
    return {"accuracy": count / total, "interval": interval, "correct": count, "samples": total}


def _add_attacks(evaluation: Evaluation, norm: str, attacks: Mapping[str, Outcome]) -> Tensor:
    """Add each attack's row, and one for the best of them. Returns the best distances."""
    if not attacks:
        return torch.full((len(evaluation.samples["index"]),), torch.inf)
    least = torch.stack([outcome["distance"] for outcome in attacks.values()]).amin(0)
    costs = {
        key: sum(o[key] for o in attacks.values()) for key in ("forwards", "backwards", "seconds")
    }
    best = {BEST: {"distance": least, **costs}} if len(attacks) > 1 else {}
    for name, outcome in {**attacks, **best}.items():
        distance = outcome["distance"]
        row = asdict(summarize_distances(distance, outcome["forwards"], outcome["backwards"]))
        evaluation.results["warnings"] += [f"{name} in {norm}: {w}" for w in row.pop("warnings")]
        row |= {"seconds": outcome["seconds"], "curve": accuracy_curve(distance)}
        evaluation.samples[f"{norm}/{name}"] = distance.tolist()
        if "cosine" in outcome:
            fooled = (distance > 0) & distance.isfinite()
            cosine = outcome["cosine"][fooled].clamp(-1, 1)
            rates = outcome["scaled"][distance > 0].double().mean(0).tolist()
            row["geometry"] = {
                "gamma_curve": list(zip(GAMMAS, rates, strict=True)),
                "cosine_histogram": cosine.histc(_COSINE_BINS, -1, 1).int().tolist(),
                "mean_cosine": float(cosine.mean()),
            }
            evaluation.samples[f"{norm}/{name}/cosine"] = outcome["cosine"].tolist()
        evaluation.results["minimum_norm"].append({"attack": name, "norm": norm, **row})
    return least


def _robust(batches: Sequence[Outcome]) -> Tensor:
    return torch.cat([batch["robust"] for batch in batches])


def _add_verdict(evaluation: Evaluation, batches: Sequence[Outcome], least: Tensor) -> None:
    robust = _robust(batches)
    broken_by = [name for batch in batches for name in batch["broken_by"]]
    row = {key: batches[0][key] for key in ("suite", "norm", "epsilon")} | _accuracy(robust)
    row |= {key: sum(batch[key] for batch in batches) for key in ("reused", "seconds")}
    for key in ("forwards", "backwards"):
        row[key] = sum(batch[key] * len(batch["robust"]) for batch in batches) / len(robust)
    row["broken_by"] = dict(Counter(filter(None, broken_by)))
    row["worst_case"] = worst = _accuracy(least > row["epsilon"])
    evaluation.results["robust_accuracy"].append(row)

    key = f"{row['norm']}/{row['suite']}/{row['epsilon']:.6g}"
    evaluation.samples |= {f"{key}/robust": robust.tolist(), f"{key}/broken_by": broken_by}
    if "adversarial" in batches[0]:
        evaluation.examples[key] = torch.cat([batch["adversarial"] for batch in batches])
    place = f"{row['suite']} in {row['norm']}"
    warnings = [f"{place}, in one batch: {text}" for batch in batches for text in batch["warnings"]]
    warnings = [text for text in warnings if "Square broke" not in text]
    place = f"{row['suite']} at {format_radius(row['norm'], row['epsilon'])}"
    warnings += [f"{place}: {text}" for text in square_warnings(broken_by)]
    if missed := row["correct"] - worst["correct"]:
        warnings.append(
            f"{place}: other attacks broke {missed} of the images that survived, so accuracy is "
            f"at most {worst['accuracy']:.1%}."
        )
    evaluation.results["warnings"] += warnings


def _gallery(subject: Subject, norm: str, attacks: Mapping[str, Outcome]) -> list[GalleryItem]:
    outcomes = list(attacks.values())
    count, names = len(outcomes[0]["predicted"]), subject.class_names
    least, winners = torch.stack([outcome["distance"][:count] for outcome in outcomes]).min(0)
    items = []
    for row in ((least > 0) & least.isfinite()).nonzero().flatten()[:_GALLERY_SIZE].tolist():
        (image, label), winner = subject.images[row], outcomes[winners[row]]
        shown = winner["adversarial"][row], names[label], names[winner["predicted"][row]]
        items.append(GalleryItem(image, *shown, norm, float(least[row])))
    return items
