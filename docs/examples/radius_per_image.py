"""A radius for each image, after Balaji et al. (2019): it grows while the model withstands it.

PYTHONPATH=docs/examples python train.py --config speedrun \\
    --model.adversary radius_per_image.RadiusPerImage
"""

from torch import Tensor, autograd, nn
from torch.nn import functional

from sdf_at.training import Adversary


class RadiusPerImage(Adversary):
    """Takes `steps` l2 steps within each image's own radius, which never exceeds `cap`."""

    def __init__(self, cap: float = 1.0, steps: int = 3) -> None:
        super().__init__(norm="l2", cap=cap)
        self.steps = steps
        self.fractions: Tensor | None = None  # Each image's radius, as a fraction of the cap.

    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        context = self.context
        if self.fractions is None:
            self.fractions = images.new_full((context.dataset_size,), 0.5)
        fractions = self.fractions[context.indices]
        radii, change = context.ramp * self.cap * fractions[:, None], images.flatten(1) * 0
        for _ in range(self.steps):
            point = (images + change.view_as(images)).clamp(0, 1).requires_grad_()
            loss = functional.cross_entropy(model(point).float(), labels, reduction="sum")
            direction = functional.normalize(autograd.grad(loss, point)[0].flatten(1))
            change = change + 2 * radii / self.steps * direction
            change = change * (radii / change.norm(dim=1, keepdim=True)).clamp(max=1)
        withstood = model((images + change.view_as(images)).clamp(0, 1)).argmax(1) == labels
        move = 0.2 * (1 - context.progress)  # The radii settle as training ends.
        fractions = (fractions + move * (2 * withstood - 1)).clamp(0.05, 1)
        self.fractions[context.gather(context.indices)] = context.gather(fractions)
        context.log("radius", radii.mean())
        return change
