"""The loss's curvature, during training."""

from collections.abc import Mapping, Sequence

from lightning import LightningModule, Trainer
from torch import Tensor

from sdf_at.evaluation import curvature
from sdf_at.report import CURVATURE_LABELS
from sdf_at.training.callbacks.measuring import Figure, MeasuringCallback


class CurvatureCallback(MeasuringCallback):
    """Logs the mean and standard deviation of each curvature figure, as `STAGE/curvature/...`.

    Args:
        samples: Number of images; 0 turns it off.
        every_n_epochs: Interval during training; None for no regular runs.
        at_end: Also run in the last epoch's validation.
        batch_size: Images that each process measures at once.
    """

    def __init__(
        self,
        samples: int = 256,
        every_n_epochs: int | None = 10,
        at_end: bool = True,
        batch_size: int = 32,
    ) -> None:
        super().__init__(samples, every_n_epochs, at_end, batch_size)

    def _columns(self) -> Sequence[str]:
        return list(CURVATURE_LABELS)

    def _measure(self, model: LightningModule, images: Tensor, labels: Tensor) -> Sequence[Tensor]:
        bend = curvature(model, images, labels, batch_size=self.batch_size)
        return [getattr(bend, name) for name in CURVATURE_LABELS]

    def _summarize(
        self, columns: Mapping[str, Tensor], trainer: Trainer, stage: str
    ) -> list[Figure]:
        return [
            figure
            for name, values in columns.items()
            for figure in (
                Figure(f"curvature/{name}", CURVATURE_LABELS[name], float(values.mean())),
                Figure(f"curvature/{name}_std", "", float(values.std(correction=0))),
            )
        ]
