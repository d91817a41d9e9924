"""The charts on a run's page."""

from collections import defaultdict
from collections.abc import Mapping

from sdf_at.evaluation import CURVATURE_LABELS, Radius, wilson_interval
from sdf_at.report.charts import LEVELS, PERCENT, Chart, Series
from sdf_at.report.run_files import PHASE, Curve, method_curves

_MOST_STEPPED_RATES = 8


class TrainingCharts:
    """`threat` is what the run was validated at. `suites` labels the keys of further accuracies.

    A branch has `inherited` its first epochs, and keeps none of those as its best.
    """

    def __init__(
        self,
        log: Mapping[str, Curve],
        threat: Radius,
        suites: Mapping[str, str],
        inherited: int = 0,
    ) -> None:
        self._log: dict[str, Curve] = defaultdict(dict, log)
        self._threat, self._suites = threat, suites
        self.attacked_epochs = [epoch for epoch, is_on in self._log[PHASE].items() if is_on]
        self.last_epoch = max(self._log[PHASE], default=0)
        self.best_epoch = self._best_epoch(inherited)

    def sections(self) -> dict[str, list[Chart]]:
        subject = "Robustness" if self._validated("robust_accuracy") else "Accuracy"
        sections = {
            f"{subject} on validation images": self._robustness(),
            "Training": self._training(),
            "The adversary": self._adversary(),
            "What the method logs": [
                self._chart(key, {"": curve}) for key, curve in method_curves(self._log).items()
            ],
            "Geometry on validation images": self._geometry(),
        }
        return {name: charts for name, charts in sections.items() if any(charts)}

    def _validated(self, name: str) -> Curve:
        return self._log[f"val/{self._threat.norm}/{name}"]

    def _best_epoch(self, inherited: int) -> float | None:
        """The one in best.ckpt: failures count against a model, and the later of equals wins."""
        confirmed, estimated = (
            self._log[f"val/union/{name}"] or self._validated(name)
            for name in ("confirmed_accuracy", "robust_accuracy")
        )
        failures = self._validated("failure_share")
        estimated = {epoch: value - failures.get(epoch, 0) for epoch, value in estimated.items()}
        scores = confirmed or estimated or self._log["val/accuracy"]
        own = (epoch for epoch in scores if epoch > inherited)
        return max(own, key=lambda epoch: (scores[epoch], epoch), default=None)

    def _chart(
        self,
        title: str,
        curves: Mapping[str, Curve],
        unit: str = "",
        note: str = "",
        may_be_log: bool = False,
        bands: Mapping[str, list[tuple[float, float]]] | None = None,
    ) -> Chart:
        """From zero, or over powers of ten where that is allowed and the values span one."""
        series = [
            Series(label, list(curve.items()), intervals=(bands or {}).get(label, ()))
            for label, curve in curves.items()
        ]
        values = [value for curve in curves.values() for value in curve.values()] or [0]
        attacked = self.attacked_epochs
        return Chart(
            title, "Epochs", unit, series, note,
            in_view=[(0, 0), (self.last_epoch, 0)],
            marks=[self.best_epoch] if self.best_epoch else [],
            shade=(attacked[0] - 1, self.last_epoch) if attacked else None,
            is_log=may_be_log and 0 < 10 * min(values) < max(values),
            has_whole_x=True,
        )  # fmt: skip

    def _robustness(self) -> list[Chart]:
        label, robust = f"Robust at {self._threat}, estimated", self._validated("robust_accuracy")
        accuracies = {"Clean": self._log["val/accuracy"], label: robust}
        for key, suite in self._suites.items():
            accuracies[suite] = self._log[f"val/{key}"]
        counts, band = self._validated("samples"), []
        if all(map(counts.get, robust)):
            band = [
                wilson_interval(round(v * counts[at]), int(counts[at])) for at, v in robust.items()
            ]
        distances = {
            name.title(): self._validated(f"{name}_distance") for name in ("median", "mean")
        }
        failures = self._validated("failure_share")
        note = "The band is a 95% interval." if band else ""
        return [
            self._chart("Accuracy", accuracies, PERCENT, note, bands={label: band}),
            self._chart(
                f"Distance to the boundary, in {self._threat.norm}",
                distances,
                f"Distance{LEVELS}" if str(self._threat).endswith("/255") else "",
                "Over the images that the model gets right. Larger is more robust.",
            ),
            self._chart(
                "Images on which the attack failed",
                {"": failures if any(failures.values()) else {}},
                PERCENT,
                "They count as robust in the accuracy, so many of them make it too high.",
            ),
        ]

    def _training(self) -> list[Chart]:
        def by_phase(name: str) -> dict[str, Curve]:
            curve = self._log[f"train/{name}"]
            attacked = {epoch: curve[epoch] for epoch in self.attacked_epochs if epoch in curve}
            return {
                "Clean validation images": self._log[f"val/{name}"],
                "Adversarial examples": attacked,
                "Clean training images": {k: v for k, v in curve.items() if k not in attacked},
            }

        note = "The examples are made to be misclassified, so their accuracy is low by design."
        rate = self._log["train/learning_rate"]
        is_stepped = len(set(rate.values())) <= _MOST_STEPPED_RATES
        return [
            self._chart(
                "Accuracy", by_phase("accuracy"), PERCENT, note if self.attacked_epochs else ""
            ),
            self._chart("Loss", by_phase("loss")),
            self._chart("Learning rate", {"": rate}, may_be_log=is_stepped),
        ]

    def _adversary(self) -> list[Chart]:
        log = self._log
        fractions = {
            "Misclassified": log["adversary/fooling_rate"],
            "Cut down to the cap": log["adversary/share_capped"],
        }
        passes = {"Forward": log["adversary/forwards"], "Backward": log["adversary/backwards"]}
        return [
            self._chart("Fraction of its examples", fractions, PERCENT),
            self._chart("Mean size of a perturbation", {"": log["adversary/mean_norm"]}),
            self._chart("Passes through the network, for one image", passes),
        ]

    def _geometry(self) -> list[Chart]:
        curvatures = [
            self._chart(
                f"{title} of the loss", {"": self._log[f"val/curvature/{name}"]}, may_be_log=True
            )
            for name, title in CURVATURE_LABELS.items()
        ]
        cosine = self._chart(
            "Cosine of a perturbation with the boundary's normal",
            {"": self._validated("cosine")},
            note="In l2, it is 1 at the nearest point of the boundary.",
        )
        return [*curvatures, cosine]
