"""A training run's closing metrics, and the scores.json that holds them."""

from dataclasses import dataclass, field
from pathlib import Path

from sdf_at.evaluation import Kind, Metric, Radius
from sdf_at.report.record_files import read_record, write_record

SCORES, SCORES_FORMAT = "scores.json", 2


@dataclass(frozen=True)
class Column:
    """One set of weights on the test images: "Before", "After" or "Trained".

    `curves` give accuracy against the radius, by norm. `alarms` are those of failed checks.
    """

    name: str
    figures: list[Metric]
    curves: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    alarms: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Scores:
    """`job` changes with the weights, the test images and the run's settings."""

    format: int
    job: str
    columns: list[Column]
    notes: list[str] = field(default_factory=list)
    split: str = "test"  # "validation" for data that has no test images.
    threat: Radius | None = None
    failures: list[str] = field(default_factory=list)  # Those of the notes that come before all.
    images: str = ""  # The test split's fingerprint.

    def rows(self) -> list[list[Metric | None]]:
        """Each labelled metric, by column. Robust accuracies come first: a union's, the threat
        model's and the others, and among those the ones on more images."""

        def place(metric: Metric) -> tuple[bool, bool, bool, int]:
            is_robust = metric.kind is Kind.ROBUST_ACCURACY
            at_threat = self.threat == Radius(metric.norm or "", metric.epsilon or 0)
            images = (metric.samples or 0) * is_robust
            return not metric.is_union, not (is_robust and at_threat), not is_robust, -images

        by_key = [{metric.key: metric for metric in column.figures} for column in self.columns]
        labelled = sorted((metric for metric in by_key[-1].values() if metric.label), key=place)
        return [[column.get(metric.key) for column in by_key] for metric in labelled]


def write_scores(folder: Path, scores: Scores) -> None:
    write_record(folder / SCORES, scores)


def read_scores(folder: Path) -> Scores:
    return read_record(folder / SCORES, Scores, SCORES_FORMAT, "closing table of sdf-at train")
