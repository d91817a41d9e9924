"""Join the measurements' summaries into the record that every output is made from."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from sdf_at._core.threat import ThreatModel
from sdf_at.evaluation import (
    BEST,
    Accuracy,
    Attacked,
    Evaluation,
    GalleryItem,
    MinimumNorm,
    Provenance,
    Radius,
    Results,
    RobustAccuracy,
    RobustByClass,
    Summary,
    UnionAccuracy,
    check_unchanged,
    class_counts,
    status_of,
    unions_of,
    whole_checklist,
)
from sdf_at.runs.evaluate.subject import Subject

_GALLERY_SIZE = 9


def join_summaries(
    provenance: Provenance,
    subject: Subject,
    threats: Sequence[ThreatModel],
    union: Sequence[ThreatModel],
    summaries: Sequence[Summary],
) -> Evaluation:
    """The first summary is that of the clean images. Others may be of only the first of those."""
    summaries = [replace(one, warnings=[*one.warnings]) for one in summaries]
    names, rows = subject.class_names, subject.images.rows.cpu()
    labels, predicted = (torch.tensor(summaries[0].columns[k]) for k in ("label", "predicted"))
    least = _least_distances(summaries, len(labels))
    for one in summaries:
        worst = [_worst_case(row, least[row.norm], one) for row in one.robust_accuracy]
        one.robust_accuracy = [_by_class(row, one, labels, predicted, len(names)) for row in worst]
    gallery: list[GalleryItem] = []
    for norm in least:
        attacks = [one for one in summaries if one.attacked and one.minimum_norm[0].norm == norm]
        gallery = gallery or _gallery(names, norm, attacks)
        if len(attacks) > 1:
            last = next(place for place, one in enumerate(summaries) if one is attacks[-1])
            summaries.insert(last + 1, _best_of(norm, attacks))

    clean, classes = Accuracy.of(predicted == labels), class_counts(names, labels, predicted)
    if not subject.is_labelled:
        clean = replace(clean, accuracy=math.nan, interval=(math.nan, math.nan), outcomes=None)
        classes = []
    unchanged = check_unchanged(subject.model_hash() != provenance.model.sha256)
    warnings = [*subject.notes, *(text for one in summaries for text in one.warnings)]
    others = [s for s in summaries[1:] if not (s.robust_accuracy or s.minimum_norm or s.curvature)]
    results = Results(
        **vars(provenance),
        warnings=list(dict.fromkeys(filter(None, [*warnings, unchanged.alarm]))),
        clean=clean,
        robust_accuracy=[row for one in summaries for row in one.robust_accuracy],
        minimum_norm=[row for one in summaries for row in one.minimum_norm],
        curvature={name: row for one in summaries for name, row in one.curvature.items()},
        threat_models=[Radius(one.norm, one.radius) for one in threats],
        other_metrics=[metric for one in others for metric in one.metrics],
        checks=whole_checklist([*(check for one in summaries for check in one.checks), unchanged]),
        classes=classes,
    )
    judged = [replace(row, status=status_of(row, results)) for row in results.robust_accuracy]
    unions = unions_of([Radius(one.norm, one.radius) for one in union], results)
    results = replace(results, robust_accuracy=judged, unions=unions)

    examples = {name: values for one in summaries for name, values in one.examples.items()}
    if provenance.settings.get("save_examples"):
        examples |= {"labels": labels, "index": rows.clone()}
    samples = {"index": rows.tolist(), "label": labels.tolist()}
    samples["class"] = [names[label] for label in samples["label"]]
    return Evaluation(results, _with_columns(samples, summaries, unions), examples, gallery)


def _least_distances(summaries: Sequence[Summary], images: int) -> dict[str, Tensor]:
    """By norm, the distance within which any attack or suite has fooled each image."""
    least: dict[str, Tensor] = {}
    for summary in summaries:
        for norm, bounds in summary.distance_bounds.items():
            padded = functional.pad(bounds, (0, images - len(bounds)), value=math.inf)
            least[norm] = padded.minimum(least.get(norm, padded))
    return least


def _with_columns(
    samples: dict[str, list[Any]], summaries: Sequence[Summary], unions: Sequence[UnionAccuracy]
) -> dict[str, list[Any]]:
    """An image that a measurement did not take has NaN."""
    columns = samples | {name: values for one in summaries for name, values in one.columns.items()}
    for union in unions:
        columns[f"union/{union.suite}/robust"] = [digit == "1" for digit in union.outcomes or ""]
    count = len(samples["index"])
    return {name: values + [math.nan] * (count - len(values)) for name, values in columns.items()}


def _worst_case(row: RobustAccuracy, least: Tensor, summary: Summary) -> RobustAccuracy:
    worst = Accuracy.of(least[: row.samples] > row.epsilon)
    # An example fools a random model only some of the time, so it proves nothing alone.
    if row.draws > 1 or worst.correct == row.correct:
        return row
    if not row.quick:  # Of a quick estimate, that is expected.
        summary.warnings.append(
            f"{row.title}: other attacks broke {row.correct - worst.correct} of the images that "
            f"survived, so accuracy is at most {worst.accuracy:.1%}."
        )
    return replace(row, worst_case=worst)


def _by_class(
    row: RobustAccuracy, summary: Summary, labels: Tensor, predicted: Tensor, classes: int
) -> RobustAccuracy:
    if (answers := summary.answers.get(row.epsilon)) is None:
        return row
    robust = torch.tensor([digit == "1" for digit in row.worst_case.outcomes or ""])
    labels, predicted = labels[: row.samples], predicted[: row.samples]
    answers = answers.where(predicted == labels, -1)  # An image that is wrong needs no example.
    return replace(row, by_class=RobustByClass.of(labels, robust, answers, classes))


def _best_of(norm: str, summaries: Sequence[Summary]) -> Summary:
    """Each image's least distance. Where only some attacks failed, the fault is theirs."""
    attacks = [one.attacked for one in summaries if one.attacked]
    best = Attacked(
        distance=torch.stack([attack.distance for attack in attacks]).amin(0),
        forwards=torch.stack([attack.forwards for attack in attacks]).sum(0),
        backwards=torch.stack([attack.backwards for attack in attacks]).sum(0),
        seconds=sum(attack.seconds for attack in attacks),
        settled=torch.stack([attack.settled for attack in attacks]).any(0),
    )
    for summary, attack in zip(summaries, attacks, strict=True):
        if missed := int((attack.distance.isinf() & best.distance.isfinite()).sum()):
            name = summary.minimum_norm[0].attack
            summary.warnings = [
                f"{name} in {norm}: It failed on {missed} of the images that another attack "
                f"fooled. {name} is too weak for this model, so its distances are too large."
            ]
    return MinimumNorm(BEST, norm).summarize([best])


def _gallery(names: list[str], norm: str, attacks: Sequence[Summary]) -> list[GalleryItem]:
    """The nearest example of each of the first images."""
    shown = [one.attacked.shown for one in attacks if one.attacked and one.attacked.shown]
    if not (shown and shown[0].are_pictures):
        return []
    least, winners = torch.stack([one.distances for one in shown]).min(0)
    items = []
    for row in ((least > 0) & least.isfinite()).nonzero().flatten()[:_GALLERY_SIZE].tolist():
        best = shown[winners[row]]
        pictures, classes = (best.images[row], best.examples[row]), (best.labels, best.answers)
        label, answer = (names[one[row]] for one in classes)
        items.append(GalleryItem(*pictures, label, answer, norm, float(least[row])))
    return items
