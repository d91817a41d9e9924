"""Which curves a run's page shows, and what it calls them."""

import itertools
from collections.abc import Mapping

from sdf_at.evaluation import CURVATURE_LABELS, Radius, wilson_interval
from sdf_at.report.charts import COLOURS, Chart, Epochs, Line, OverEpochs, Scale
from sdf_at.report.training_log import PHASE, Curve

_BLUE, _RED, _GREEN, _PINK, _ORANGE = COLOURS[:5]
_MOST_STEPPED_RATES = 8


class TrainingCharts:
    """`threat` is what the run was validated at. `suites` labels the keys of further accuracies."""

    def __init__(
        self, curves: Mapping[str, Curve], threat: Radius, suites: Mapping[str, str] | None = None
    ) -> None:
        self._curves, self._norm, self._radius = curves, threat.norm, str(threat)
        self._suites = suites or {}
        phases = self._curve(PHASE)
        self._attacked = [epoch for epoch, is_on in phases.items() if is_on]
        switch = self._attacked[0] - 1 if self._attacked else None
        self.epochs = Epochs(max(phases, default=0), switch, self._best_epoch())

    @property
    def robust_accuracy(self) -> Curve:
        """That of the union, where there are several threat models."""
        return self._curve("val/union/robust_accuracy") or self._nearest("robust_accuracy")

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
        failures = self._nearest("failure_share")
        robust = {at: value - failures.get(at, 0) for at, value in self.robust_accuracy.items()}
        confirmed = self._curve("val/union/confirmed_accuracy") or self._nearest(
            "confirmed_accuracy"
        )
        scores = confirmed or robust or self._curve("val/accuracy")
        return max(scores, key=lambda at: (scores[at], at), default=None)

    def _chart(
        self, title: str, note: str, lines: list[Line], scale: Scale = "linear"
    ) -> Chart | None:
        drawing = OverEpochs([line for line in lines if line.points], self.epochs, scale)
        return Chart(title, "Epochs", "", drawing, note) if drawing.lines else None

    def _robustness(self) -> list[Chart | None]:
        robust, counts = self._nearest("robust_accuracy"), self._nearest("samples")
        band = {
            epoch: wilson_interval(round(fraction * counts[epoch]), int(counts[epoch]))
            for epoch, fraction in robust.items()
            if counts.get(epoch)
        }
        accuracies = [
            Line(f"Robust at {self._radius}, estimated", _RED, robust, band),
            Line("Clean", _BLUE, self._curve("val/accuracy")),
        ]
        colours = itertools.cycle((_GREEN, _PINK, _ORANGE))
        for key, label in self._suites.items():
            if curve := self._curve(f"val/{key}"):
                accuracies.append(Line(label, next(colours), curve))
        distances = [
            Line("Median", _RED, self._nearest("median_distance")),
            Line("Mean", _GREEN, self._nearest("mean_distance")),
        ]
        failures = self._nearest("failure_share")
        return [
            self._chart(
                "Accuracy",
                "The band is a 95% interval." if band else "",
                accuracies,
                "percent",
            ),
            self._chart(
                f"Distance to the boundary, in {self._norm}",
                "Over the images that the model gets right. Larger is more robust.",
                distances,
            ),
            self._chart(
                "Images on which the attack failed",
                "They count as robust in the accuracy, so many of them make it too high.",
                [Line("", _RED, failures if any(failures.values()) else {})],
                "percent",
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
            self._chart("Accuracy", note, by_phase("accuracy"), "percent"),
            self._chart("Loss", "", by_phase("loss")),
            self._chart("Learning rate", "", [rate], "log" if is_stepped else "linear"),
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
            self._chart("Fraction of its examples", "", shares, "percent"),
            self._chart("Mean size of a perturbation", "", [line("", _PINK, "mean_norm")]),
            self._chart("Passes through the network, for one image", "", passes),
        ]

    def _geometry(self) -> list[Chart | None]:
        def of_the_loss(name: str, title: str) -> Chart | None:
            line = Line("", _BLUE, self._curve(f"val/curvature/{name}"))
            return self._chart(f"{title} of the loss", "", [line], "log")

        return [
            *itertools.starmap(of_the_loss, CURVATURE_LABELS.items()),
            self._chart(
                "Cosine of a perturbation with the boundary's normal",
                "In l2, it is 1 at the nearest point of the boundary.",
                [Line("", _BLUE, self._nearest("cosine"))],
            ),
        ]
