"""The second model of an evaluation, whose gradients the attacks follow as well."""

from typing import Self

from torch import Tensor, nn
from torch.nn import functional

from sdf_at._core.model_access import logits_of
from sdf_at._core.model_check import widen_to_float32
from sdf_at.evaluation import SURROGATE_NOTE, guided
from sdf_at.models import Classifier


class Surrogate(nn.Module):
    """It takes the evaluated model's images, and gives logits in that model's class order."""

    def __init__(self, model: Classifier, order: list[int] | None) -> None:
        super().__init__()
        self.model, self._order = model, order

    @classmethod
    def beside(
        cls, evaluated: Classifier, model: Classifier, name: str, images: Tensor, notes: list[str]
    ) -> Self:
        """One that does not fit is refused here, before the long work."""
        own, wanted = model.card.class_names or [], evaluated.card.class_names or []
        is_permuted = own != wanted and sorted(set(own)) == sorted(own) == sorted(wanted)
        surrogate = cls(model, [own.index(one) for one in wanted] if is_permuted else None)
        remarks = model.notes + widen_to_float32(surrogate, images)
        guided(evaluated, surrogate, images)
        notes += [SURROGATE_NOTE.format(name=f"the surrogate {name}")]
        notes += [f"The surrogate: {text}" for text in remarks]
        return surrogate

    def forward(self, images: Tensor) -> Tensor:
        side = self.model.card.image_size
        if side and images.ndim == 4 and images.shape[2:] != (side, side):
            images = functional.interpolate(images, (side, side), mode="bilinear", antialias=True)
        if self._order is None:
            return self.model(images)
        return logits_of(self.model, images)[:, self._order]
