"""An evaluation class by class. With many classes, it shows the worst and the spread of all."""

import statistics
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sdf_at._core.text import printable
from sdf_at.evaluation import Results, RobustAccuracy, wilson_interval
from sdf_at.report.charts import COLOURS, Chart
from sdf_at.report.formatting import format_interval, format_percent
from sdf_at.report.status import leading_rows
from sdf_at.report.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TO_LIST, _WORST_LISTED, _ANSWERS_NAMED, _FEW_IMAGES = 20, 10, 2, 20


@dataclass(frozen=True)
class _Accuracy:
    """`correct` and `answers` have an entry for each class."""

    title: str
    correct: list[int]
    answers: dict[int, list[tuple[int, int]]] | None = None


class ByClass:
    """Classes are ranked by the leading threat model, or by clean accuracy if there is none."""

    def __init__(self, results: Results) -> None:
        self._classes = classes = results.classes
        whole = (row for row in leading_rows(results) if row.samples == results.clean.samples)
        self._robust = [_robust(row) for row in whole if row.by_class]
        self._has_more = (results.data.available or 0) > results.clean.samples
        self._clean = _Accuracy("Clean", [one.correct for one in classes])
        self._leading = (*self._robust, self._clean)[0]
        self._ranked = self._worst_first(self._leading)

    def __bool__(self) -> bool:
        return len(self._ranked) > 1

    def sentences(self) -> list[str]:
        found = [self._worst(one) for one in (*self._robust, self._clean)]
        images = statistics.median_low(self._classes[index].samples for index in self._ranked)
        if images < _FEW_IMAGES:
            found.append(
                f"A typical class has only {images} image(s) here, so which is worst is largely "
                f"chance.{' Measure more with --samples.' if self._has_more else ''}"
            )
        if unseen := len(self._classes) - len(self._ranked):
            found.append(f"{unseen:,} of the {len(self._classes):,} classes have no image here.")
        return found

    def table(self) -> Table:
        if len(self._ranked) <= _MOST_TO_LIST:
            return self._table("Each class, from the worst", self._ranked)
        title = f"The {_WORST_LISTED} worst of {len(self._ranked):,} classes"
        return self._table(title, self._ranked[:_WORST_LISTED])

    def whole_table(self) -> Table | None:
        """Where `table` leaves classes out."""
        return self._table("", self._ranked) if len(self._ranked) > _MOST_TO_LIST else None

    def charts(self) -> list[Chart]:
        is_few = len(self._ranked) <= _MOST_TO_LIST
        if is_few:
            charts = [Chart("Accuracy of each class", "Accuracy (%)", "", self._draw_each)]
        else:
            x, note = "Classes, from the worst", "Each line has its own order of the classes."
            charts = [Chart("Accuracy over the classes", x, "Accuracy (%)", self._draw_all, note)]
        if self._leading.answers:
            title = "What the examples are taken for"
            note = f"The commonest answers, for the column {self._leading.title}."
            charts.append(Chart(title, "Examples", "", self._draw_answers, note))
        return charts

    def columns(self) -> dict[str, list[Any]]:
        """For classes.csv, in the model's order."""
        classes = self._classes
        found: dict[str, list[Any]] = {
            "label": list(range(len(classes))),
            "class": [one.name for one in classes],
            "images": [one.samples for one in classes],
            "correct": self._clean.correct,
        }
        for one in self._robust:
            found[one.title.lower()] = one.correct
            answers = [self._answers(one, index, None) for index in range(len(classes))]
            found[f"{one.title.lower()}: taken for"] = answers
        return found

    def _fraction(self, accuracy: _Accuracy, index: int) -> float:
        return accuracy.correct[index] / self._classes[index].samples

    def _worst_first(self, accuracy: _Accuracy) -> list[int]:
        """Of equals, the one with more images is the more surely bad."""
        seen = (index for index, one in enumerate(self._classes) if one.samples)
        return sorted(seen, key=lambda i: (self._fraction(accuracy, i), -self._classes[i].samples))

    def _worst(self, accuracy: _Accuracy) -> str:
        worst, *others = self._worst_first(accuracy)
        least, (name, images) = self._fraction(accuracy, worst), self._name_and_count(worst)
        interval = format_interval(wilson_interval(accuracy.correct[worst], images))
        ties = sum(self._fraction(accuracy, index) == least for index in others)
        level = f", level with {ties:,} more" * bool(ties)
        return (
            f"Worst class, {accuracy.title.lower()}: {name}, with {format_percent(least)} ("
            f"{images} images, 95% interval {interval}){level}."
        )

    def _name_and_count(self, index: int) -> tuple[str, int]:
        return self._classes[index].name, self._classes[index].samples

    def _answers(self, accuracy: _Accuracy, index: int, most: int | None) -> str:
        answers = (accuracy.answers or {}).get(index, [])[:most]
        return "; ".join(f"{self._classes[answer].name} ({count})" for answer, count in answers)

    def _table(self, title: str, indices: list[int]) -> Table:
        shown, turns = [self._clean, *self._robust], self._robust[:1]
        rows = [
            [
                self._classes[index].name,
                *(self._answers(one, index, _ANSWERS_NAMED) for one in turns),
                str(self._classes[index].samples),
                *(format_percent(self._fraction(one, index)) for one in shown),
            ]
            for index in indices
        ]
        labels = ["Class", *["Its examples are most often taken for"] * len(turns)]
        return Table(title, [*labels, "Images", *(one.title for one in shown)], rows, len(labels))

    def _draw_each(self, axes: "Axes") -> None:
        places = range(len(self._ranked))
        for place, one in enumerate([self._clean, *self._robust]):
            values = [100 * self._fraction(one, index) for index in self._ranked]
            style = "os^Dv"[place % 5]
            axes.plot(values, places, style, c=COLOURS[place % len(COLOURS)], label=one.title)
        _name_rows(axes, [self._classes[index].name for index in self._ranked])
        axes.set_xlim(-3, 103)

    def _draw_all(self, axes: "Axes") -> None:
        for place, one in enumerate([self._clean, *self._robust]):
            values = sorted(100 * self._fraction(one, index) for index in self._ranked)
            style: dict[str, Any] = {
                "color": COLOURS[place % len(COLOURS)],
                "linestyle": ("-", "--", ":")[place % 3],
            }
            axes.stairs(values, baseline=None, label=one.title, linewidth=1.5, **style)
        axes.set_ylim(-3, 103)

    def _draw_answers(self, axes: "Axes") -> None:
        totals = np.zeros(len(self._classes), int)
        for answers in (self._leading.answers or {}).values():
            for answer, count in answers:
                totals[answer] += count
        commonest = [i for i in np.argsort(-totals, stable=True)[:_WORST_LISTED] if totals[i]]
        axes.barh(range(len(commonest)), totals[commonest], color=COLOURS[1])
        axes.locator_params("x", integer=True)
        _name_rows(axes, [self._classes[index].name for index in commonest])


def _robust(row: RobustAccuracy) -> _Accuracy:
    assert row.by_class is not None
    answers: dict[int, list[tuple[int, int]]] = {}
    for label, answer, count in row.by_class.confusions:
        answers.setdefault(label, []).append((answer, count))
    return _Accuracy(f"Robust at {row.radius}", row.by_class.robust, answers)


def _name_rows(axes: "Axes", names: list[str]) -> None:
    short = [name if len(name) <= 12 else f"{name[:11]}…" for name in map(printable, names)]
    axes.set_yticks(range(len(names)), short, fontsize=8)
    axes.invert_yaxis()
