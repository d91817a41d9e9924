"""Which curves a run's page shows, and what it calls them."""

import itertools
import re
from collections.abc import Mapping

from sdf_at._core.norms import NormName
from sdf_at.evaluation import USUAL_EPSILON, format_radius, wilson_interval
from sdf_at.report.charts import Chart, Epochs, Line, lay_out
from sdf_at.report.formatting import CURVATURE_LABELS
from sdf_at.report.training_log import PHASE, Curve

# Okabe and Ito's, which colour-blind readers can tell apart.
_BLUE, _RED, _GREEN, _PINK, _ORANGE = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"
_MOST_STEPPED_RATES = 8
_SUITE_KEY = re.compile(r"val/([^/]+)/(l2|linf)_([\d._e-]+)")


class TrainingCharts:
    def __init__(self, curves: Mapping[str, Curve], norm: NormName, epsilon: float | None) -> None:
        """`norm` and `epsilon` are those of the run's MinimumNormCallback."""
        self._curves, self._norm = curves, norm
        self._radius = format_radius(norm, USUAL_EPSILON[norm] if epsilon is None else epsilon)
        phases = self._curve(PHASE)
        self._attacked = [epoch for epoch, is_on in phases.items() if is_on]
        switch = self._attacked[0] - 1 if self._attacked else None
        self.epochs = Epochs(max(phases, default=0), switch, self._best_epoch())

    @property
    def robust_accuracy(self) -> Curve:
        return self._nearest("robust_accuracy")

    def sections(self) -> dict[str, list[Chart]]:
        sections = {
            "Robustness on validation images": self._robustness(),
            "Training": self._training(),
            "The adversary": self._adversary(),
            "Geometry on validation images": self._geometry(),
        }
        drawn = {name: list(filter(None, charts)) for name, charts in sections.items()}
        return {name: charts for name, charts in drawn.items() if charts}

    def _curve(self, key: str) -> Curve:
        return self._curves.get(key, {})

    def _nearest(self, name: str) -> Curve:
        return self._curve(f"val/{self._norm}/{name}")

    def _best_epoch(self) -> float | None:
        """The one in best.ckpt: failures count against a model, and the later of equals wins."""
        scores, failures = self.robust_accuracy, self._nearest("failure_share")
        scores = scores or self._curve("val/accuracy")
        return max(scores, key=lambda at: (scores[at] - failures.get(at, 0), at), default=None)

    def _robustness(self) -> list[Chart | None]:
        robust, counts = self.robust_accuracy, self._nearest("samples")
        band = {
            epoch: wilson_interval(round(share * counts[epoch]), int(counts[epoch]))
            for epoch, share in robust.items()
            if counts.get(epoch)
        }
        accuracies = [
            Line(f"Robust at {self._radius}, as SDF estimates it", _RED, robust, band),
            Line("Clean", _BLUE, self._curve("val/accuracy")),
        ]
        colours = itertools.cycle((_GREEN, _PINK, _ORANGE))
        for key, curve in self._curves.items():
            if found := _SUITE_KEY.fullmatch(key):
                label = f"{found[1]} at {found[2]} {found[3].replace('_', '/')}"
                accuracies.append(Line(label, next(colours), curve))
        distances = [
            Line("Median", _RED, self._nearest("median_distance")),
            Line("Mean", _GREEN, self._nearest("mean_distance")),
        ]
        failures = self._nearest("failure_share")
        return [
            lay_out(
                "Accuracy",
                "The band is a 95% interval." if band else "",
                accuracies,
                self.epochs,
                "share",
            ),
            lay_out(
                f"Distance to the boundary, in {self._norm}",
                "Over the images that the model gets right. Larger is more robust.",
                distances,
                self.epochs,
            ),
            lay_out(
                "Images on which the attack failed",
                "They count as robust in the accuracy, so many of them make it too high.",
                [Line("", _RED, failures if any(failures.values()) else {})],
                self.epochs,
                "share",
            ),
        ]

    def _training(self) -> list[Chart | None]:
        def by_phase(name: str) -> list[Line]:
            curve = self._curve(f"train/{name}")
            attacked = {epoch: curve[epoch] for epoch in self._attacked if epoch in curve}
            clean = {epoch: value for epoch, value in curve.items() if epoch not in attacked}
            return [
                Line("Clean training images", _GREEN, clean),
                Line("Adversarial examples", _PINK, attacked),
                Line("Clean validation images", _BLUE, self._curve(f"val/{name}")),
            ]

        note = "The examples are made to be misclassified, so their accuracy is low by design."
        note = note if self._attacked else ""
        rate = Line("", _BLUE, self._curve("train/learning_rate"))
        is_stepped = len(set(rate.points.values())) <= _MOST_STEPPED_RATES
        return [
            lay_out("Accuracy", note, by_phase("accuracy"), self.epochs, "share"),
            lay_out("Loss", "", by_phase("loss"), self.epochs),
            lay_out("Learning rate", "", [rate], self.epochs, "log" if is_stepped else "linear"),
        ]

    def _adversary(self) -> list[Chart | None]:
        def line(label: str, colour: str, name: str) -> Line:
            return Line(label, colour, self._curve(f"adversary/{name}"))

        shares = [
            line("Misclassified", _PINK, "fooling_rate"),
            line("Cut down to the cap", _ORANGE, "share_capped"),
        ]
        passes = [line("Forward", _BLUE, "forwards"), line("Backward", _RED, "backwards")]
        return [
            lay_out("Share of its examples", "", shares, self.epochs, "share"),
            lay_out("Mean size of a perturbation", "", [line("", _PINK, "mean_norm")], self.epochs),
            lay_out("Passes through the network, for one image", "", passes, self.epochs),
        ]

    def _geometry(self) -> list[Chart | None]:
        def of_the_loss(name: str, title: str) -> Chart | None:
            line = Line("", _BLUE, self._curve(f"val/curvature/{name}"))
            return lay_out(f"{title} of the loss", "", [line], self.epochs, "log")

        return [
            *itertools.starmap(of_the_loss, CURVATURE_LABELS.items()),
            lay_out(
                "Cosine of a perturbation with the boundary's normal",
                "In l2, it is 1 at the nearest point of the boundary.",
                [Line("", _BLUE, self._nearest("cosine"))],
                self.epochs,
            ),
        ]
