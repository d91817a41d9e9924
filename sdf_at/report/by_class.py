"""An evaluation class by class. With many classes, it leads with the worst."""

import statistics
from collections import defaultdict
from typing import Any

from sdf_at.evaluation import Results, wilson_interval
from sdf_at.report.formatting import format_interval, format_percent
from sdf_at.report.status import leading_rows
from sdf_at.report.table import Table

_MOST_TO_LIST, _WORST_LISTED, _ANSWERS_NAMED, _FEW_IMAGES = 20, 10, 2, 20
_UNEVEN, _BY_CHANCE = 2, 0.001  # The largest class over the smallest, and a p-value.
_CLEAN = "Clean"


class ByClass:
    """Classes are ranked by the leading threat model, or by clean accuracy if there is none."""

    def __init__(self, results: Results) -> None:
        self._names = [one.name for one in results.classes]
        self._images = [one.samples for one in results.classes]
        self._has_more = (results.data.available or 0) > results.clean.samples
        # By a column's title, and then by class. An answer is another class and a count.
        self._correct = {_CLEAN: [one.correct for one in results.classes]}
        self._answers: dict[str, dict[int, list[tuple[int, int]]]] = {}
        for row in leading_rows(results):
            if row.by_class and row.samples == results.clean.samples:
                title = f"Robust at {row.radius}"
                self._correct[title], self._answers[title] = row.by_class.robust, defaultdict(list)
                for label, answer, count in row.by_class.confusions:
                    self._answers[title][label].append((answer, count))
        self._leading = next(iter(self._answers), _CLEAN)
        self._ranked = self._worst_first(self._leading)
        self.are_many = len(self._ranked) > _MOST_TO_LIST

    def __bool__(self) -> bool:
        return len(self._ranked) > 1

    def sentences(self) -> list[str]:
        found = [self._worst(title) for title in (*self._answers, _CLEAN)]
        images = statistics.median_low(self._images[label] for label in self._ranked)
        if images < _FEW_IMAGES:
            found.append(
                f"A typical class has only {images} image(s) here, so which is worst is largely "
                f"chance.{' Measure more with --samples.' if self._has_more else ''}"
            )
        if unseen := len(self._names) - len(self._ranked):
            found.append(f"{unseen:,} of the {len(self._names):,} classes have no image here.")
        return found

    def balanced(self) -> str:
        """A sentence, where classes are more uneven than a draw from even ones would be."""
        images = [self._images[label] for label in self._ranked]
        if not self or max(images) < _UNEVEN * min(images):
            return ""
        from scipy.stats import chisquare  # Slow to import.

        if chisquare(images).pvalue > _BY_CHANCE:
            return ""
        means = {
            title.lower(): statistics.fmean(self._accuracy(title, label) for label in self._ranked)
            for title in self._correct
        }
        figures = ", ".join(f"{title} {format_percent(mean)}" for title, mean in means.items())
        return f"The classes are uneven. Balanced accuracy, the mean over them: {figures}."

    def table(self, is_whole: bool = False) -> Table:
        title, labels = "Each class, from the worst", self._ranked
        if self.are_many and not is_whole:
            title = f"The {_WORST_LISTED} worst of {len(labels):,} classes"
            labels = labels[:_WORST_LISTED]
        rows = []
        for label in labels:
            row = [self._names[label]]
            if self._answers:
                row.append(self._taken_for(self._leading, label, _ANSWERS_NAMED))
            accuracies = (format_percent(self._accuracy(one, label)) for one in self._correct)
            rows.append([*row, str(self._images[label]), *accuracies])
        header = ["Class", "Its examples are most often taken for"] if self._answers else ["Class"]
        return Table(title, [*header, "Images", *self._correct], rows, len(header))

    def columns(self) -> dict[str, Any]:
        """For classes.csv, in the model's order."""
        labels = range(len(self._names))
        found = {"label": labels, "class": self._names, "images": self._images}
        found["correct"] = self._correct[_CLEAN]
        for title in self._answers:
            found[title.lower()] = self._correct[title]
            found[f"{title.lower()}: taken for"] = [self._taken_for(title, one) for one in labels]
        return found

    def _accuracy(self, title: str, label: int) -> float:
        return self._correct[title][label] / self._images[label]

    def _worst_first(self, title: str) -> list[int]:
        """Of equals, the one with more images is the more surely bad."""
        seen = (label for label, count in enumerate(self._images) if count)
        return sorted(seen, key=lambda label: (self._accuracy(title, label), -self._images[label]))

    def _worst(self, title: str) -> str:
        worst, *others = self._worst_first(title)
        least, images = self._accuracy(title, worst), self._images[worst]
        interval = format_interval(wilson_interval(self._correct[title][worst], images))
        ties = sum(self._accuracy(title, label) == least for label in others)
        level = f", level with {ties:,} more" if ties else ""
        return (
            f"Worst class, {title.lower()}: {self._names[worst]}, with {format_percent(least)} ("
            f"{images} images, 95% interval {interval}){level}."
        )

    def _taken_for(self, title: str, label: int, most: int | None = None) -> str:
        answers = self._answers[title][label][:most]
        return "; ".join(f"{self._names[answer]} ({count})" for answer, count in answers)
