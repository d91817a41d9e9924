"""The loss's curvature, during training."""

from lightning import Trainer
from torch import Tensor, nn

from sdf_at.evaluation import CURVATURE_PASSES, Curvature, curvature
from sdf_at.report import CURVATURE_LABELS, Figure
from sdf_at.training.callbacks.measuring import MeasuringCallback


class CurvatureCallback(MeasuringCallback[Curvature]):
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

    @property
    def title(self) -> str:
        return "curvature"

    @property
    def key_prefix(self) -> str:
        return "curvature/"

    @property
    def passes(self) -> float:
        return CURVATURE_PASSES

    def _measure(self, model: nn.Module, images: Tensor, labels: Tensor, first: bool) -> Curvature:
        return curvature(model, images, labels, batch_size=self.batch_size)

    def _summarize(self, record: Curvature, trainer: Trainer, stage: str) -> list[Figure]:
        return [
            figure
            for name, values in vars(record).items()
            for figure in (
                Figure(f"curvature/{name}", CURVATURE_LABELS[name], float(values.mean())),
                Figure(f"curvature/{name}_std", "", float(values.std(correction=0))),
            )
        ]
