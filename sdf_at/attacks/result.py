"""What an attack returns."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class AttackResult:
    """One entry for each image, on the images' device.

    Attributes:
        adversarial: Shaped like the images; the clean image where the attack failed.
        success: Whether the example is misclassified, or is of the target class.
        distance: The perturbation's norm: infinite on failure, 0 if there was nothing to do.
        forwards: Forward passes made on the image, line search included.
        backwards: Backward passes made on the image.
    """

    adversarial: Tensor
    success: Tensor
    distance: Tensor
    forwards: Tensor
    backwards: Tensor
