"""Join the tasks' outcomes into the record that every output is made from."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from sdf_at._core.records import joined
from sdf_at.evaluation import (
    BEST,
    GAMMAS,
    Accuracy,
    Curvature,
    Distances,
    Evaluation,
    GalleryItem,
    Geometry,
    Provenance,
    Results,
    RobustAccuracy,
    Spread,
    Verdict,
    accuracy_curve,
    format_radius,
    median,
    square_warnings,
    summarize_distances,
)
from sdf_at.runs.evaluate.subject import Subject
from sdf_at.runs.evaluate.tasks import Attacked, Outcome, Task

_GALLERY_SIZE = 9
_COSINE_BINS = 40


def join_outcomes(
    provenance: Provenance,
    subject: Subject,
    predicted: Tensor,
    outcomes: Mapping[Task, Outcome],
    warnings: Sequence[str],
    keep_examples: bool,
) -> Evaluation:
    labels = subject.images.labels[subject.images.rows]
    rows, gallery = _Rows(keep_examples), list[GalleryItem]()
    rows.samples |= {
        "index": subject.images.rows.tolist(),
        "label": labels.tolist(),
        "class": [subject.class_names[label] for label in labels.tolist()],
        "predicted": predicted.tolist(),
    }
    for norm in dict.fromkeys(task.norm for task in outcomes):
        attacks = {name: joined(own) for name, own in _by_name(outcomes, norm, Attacked).items()}
        rows.add_attacks(norm, attacks)
        if attacks and not gallery:
            gallery = _gallery(subject, norm, attacks)
        sweeps = _by_name(outcomes, norm, list).values()
        verdicts = [batches for sweep in sweeps for batches in zip(*sweep, strict=True)]
        least = _least_distances(len(labels), list(attacks.values()), verdicts)
        for batches in verdicts:
            rows.add_verdict(batches, least)
    for batches_of_curvature in _by_name(outcomes, "l2", Curvature).values():
        rows.add_curvature(joined(batches_of_curvature))
    if keep_examples:
        rows.examples |= {"labels": labels, "index": subject.images.rows.clone()}
    results = Results(
        **vars(provenance),
        warnings=list(dict.fromkeys([*warnings, *rows.warnings])),
        clean=Accuracy.of(predicted == labels),
        robust_accuracy=rows.robust_accuracy,
        minimum_norm=rows.minimum_norm,
        curvature=rows.curvature,
    )
    return Evaluation(results, rows.samples, rows.examples, gallery)


def _by_name(outcomes: Mapping[Task, Outcome], norm: str, kind: type) -> dict[str, list[Any]]:
    """Each attack's or suite's batches, in order."""
    batches = defaultdict(list)
    for task, outcome in outcomes.items():
        if task.norm == norm and isinstance(outcome, kind):
            batches[task.name].append(outcome)
    return batches


def _least_distances(
    images: int, attacks: Sequence[Attacked], verdicts: Sequence[Sequence[Verdict]]
) -> Tensor:
    """An upper bound on each image's distance, from every attack and every suite."""
    least = torch.full((images,), torch.inf)
    for attack in attacks:
        least = least.minimum(attack.distance)
    for batches in verdicts:
        robust = torch.cat([batch.robust for batch in batches])
        least = least.where(robust, least.clamp(max=batches[0].epsilon))
    return least


class _Rows:
    """Collects each measurement's row of results, its columns of samples.csv and its examples."""

    def __init__(self, keep_examples: bool) -> None:
        self._keep_examples = keep_examples
        self.robust_accuracy: list[RobustAccuracy] = []
        self.minimum_norm: list[Distances] = []
        self.curvature: dict[str, Spread] = {}
        self.samples: dict[str, list[Any]] = {}
        self.examples: dict[str, Tensor] = {}
        self.warnings: list[str] = []

    def add_attacks(self, norm: str, attacks: Mapping[str, Attacked]) -> None:
        """A row for each attack, and one for each image's best."""
        best = {BEST: _best_of(list(attacks.values()))} if len(attacks) > 1 else {}
        for name, attack in {**attacks, **best}.items():
            summary = vars(summarize_distances(attack.distance, attack.forwards, attack.backwards))
            warnings = summary.pop("warnings")
            if weakness := _weakness(name, attack, best.get(BEST, attack)):
                warnings = [weakness]
            self.warnings += [f"{name} in {norm}: {text}" for text in warnings]
            self.minimum_norm.append(
                Distances(
                    attack=name,
                    norm=norm,
                    **summary,
                    seconds=attack.seconds,
                    curve=accuracy_curve(attack.distance),
                    geometry=_geometry(attack),
                )
            )
            self.samples[f"{norm}/{name}"] = attack.distance.tolist()
            if attack.cosine is not None:
                self.samples[f"{norm}/{name}/cosine"] = attack.cosine.tolist()
            if self._keep_examples and attack.adversarial is not None:
                self.examples[f"{norm}/{name}"] = attack.adversarial

    def add_verdict(self, batches: Sequence[Verdict], least: Tensor) -> None:
        first, robust = batches[0], torch.cat([batch.robust for batch in batches])
        broken_by = [name for batch in batches for name in batch.broken_by]
        row = RobustAccuracy(
            **vars(Accuracy.of(robust)),
            suite=first.suite,
            norm=first.norm,
            epsilon=first.epsilon,
            reused=sum(batch.reused for batch in batches),
            seconds=sum(batch.seconds for batch in batches),
            forwards=sum(batch.forwards * batch.samples for batch in batches) / len(robust),
            backwards=sum(batch.backwards * batch.samples for batch in batches) / len(robust),
            broken_by=dict(Counter(filter(None, broken_by))),
            # An example fools a random model only some of the time, so it proves nothing alone.
            worst_case=Accuracy.of(least > first.epsilon if first.draws == 1 else robust),
            attacked=_attacked(batches),
            draws=max(batch.draws for batch in batches),
            has_gradient=first.has_gradient,
        )
        self.robust_accuracy.append(row)
        key = f"{row.norm}/{row.suite}/{row.epsilon:.6g}"
        self.samples |= {f"{key}/robust": robust.tolist(), f"{key}/broken_by": broken_by}
        if self._keep_examples:
            self.examples[key] = torch.cat([batch.adversarial for batch in batches])
        self.warnings += _verdict_warnings(row, batches, broken_by)

    def add_curvature(self, curvature: Curvature) -> None:
        for name, values in vars(curvature).items():
            self.samples[name] = values.tolist()
            deviation = float(values.std(correction=0))
            self.curvature[name] = Spread(float(values.mean()), deviation, median(values))


def _attacked(batches: Sequence[Verdict]) -> dict[str, int]:
    """The counts of all batches, in the order of the batch that needed the most attacks."""
    longest_first = sorted(batches, key=lambda batch: -len(batch.attacked))
    return dict(sum((Counter(batch.attacked) for batch in longest_first), Counter()))


def _weakness(name: str, attack: Attacked, best: Attacked) -> str | None:
    """A failure where another attack succeeded says something of the attack, not of the model."""
    missed = int((attack.distance.isinf() & best.distance.isfinite()).sum())
    if not missed:
        return None
    return (
        f"It failed on {missed} of the images that another attack fooled. {name} is too weak for "
        "this model, so its distances are too large."
    )


def _best_of(attacks: Sequence[Attacked]) -> Attacked:
    return Attacked(
        distance=torch.stack([attack.distance for attack in attacks]).amin(0),
        forwards=torch.stack([attack.forwards for attack in attacks]).sum(0),
        backwards=torch.stack([attack.backwards for attack in attacks]).sum(0),
        seconds=sum(attack.seconds for attack in attacks),
    )


def _geometry(attack: Attacked) -> Geometry | None:
    if attack.cosine is None or attack.fooled_when_scaled is None:
        return None
    attacked = attack.distance > 0
    cosine = attack.cosine[attacked & attack.distance.isfinite()].clamp(-1, 1)
    rates = attack.fooled_when_scaled[attacked].double().mean(0).tolist()
    return Geometry(
        gamma_curve=list(zip(GAMMAS, rates, strict=True)),
        cosine_histogram=cosine.histc(_COSINE_BINS, -1, 1).int().tolist(),
        mean_cosine=float(cosine.mean()),
    )


def _verdict_warnings(
    row: RobustAccuracy, batches: Sequence[Verdict], broken_by: Sequence[str]
) -> list[str]:
    warnings = [
        text if text in batch.notes else f"{row.suite} in {row.norm}, in one batch: {text}"
        for batch in batches
        for text in batch.warnings
        if "Square broke" not in text  # That is said of all images at once, below.
    ]
    place = f"{row.suite} at {format_radius(row.norm, row.epsilon)}"
    warnings += [f"{place}: {text}" for text in square_warnings(broken_by)]
    if missed := row.correct - row.worst_case.correct:
        warnings.append(
            f"{place}: other attacks broke {missed} of the images that survived, so accuracy is "
            f"at most {row.worst_case.accuracy:.1%}."
        )
    return warnings


def _gallery(subject: Subject, norm: str, attacks: Mapping[str, Attacked]) -> list[GalleryItem]:
    """Each image's nearest example. Every attack keeps those of the first batch."""
    kept = [
        (attack.distance[: len(attack.predicted)], attack.adversarial, attack.predicted)
        for attack in attacks.values()
        if attack.adversarial is not None and attack.predicted is not None
    ]
    least, winners = torch.stack([distance for distance, _, _ in kept]).min(0)
    names, items = subject.class_names, []
    for row in ((least > 0) & least.isfinite()).nonzero().flatten()[:_GALLERY_SIZE].tolist():
        (image, label), (_, examples, predicted) = subject.images[row], kept[winners[row]]
        shown = examples[row], names[label], names[predicted[row]]
        items.append(GalleryItem(image, *shown, norm, float(least[row])))
    return items
