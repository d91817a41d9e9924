"""A training run's closing figures, and the scores.json that holds them."""

from dataclasses import dataclass, field
from pathlib import Path

from sdf_at.evaluation import Number
from sdf_at.report.record_files import read_record, write_record

SCORES, SCORES_FORMAT = "scores.json", 1


@dataclass(frozen=True)
class Figure:
    """A number logged as `STAGE/key`. One with a `label` is also a row of the closing table."""

    key: str
    label: str
    value: Number
    is_share: bool = False


@dataclass(frozen=True)
class Column:
    """One set of weights on the test images: "Before", "After" or "Trained"."""

    name: str
    figures: list[Figure]


@dataclass(frozen=True)
class Scores:
    """`job` changes with the weights, the test images and the run's settings."""

    format: int
    job: str
    columns: list[Column]
    notes: list[str] = field(default_factory=list)
    split: str = "test"  # "validation" for data that has no test images.


def write_scores(folder: Path, scores: Scores) -> None:
    write_record(folder / SCORES, scores)


def read_scores(folder: Path) -> Scores:
    return read_record(folder / SCORES, Scores, SCORES_FORMAT, "closing table of sdf-at train")
