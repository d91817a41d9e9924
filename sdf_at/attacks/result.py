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
        settled: Whether the attack converged: more passes are unlikely to find a nearer example. It
            is false on failure, and where the network is too rough to tell. If an attack does not
            give it, only the images at distance 0 are settled.
    """

    adversarial: Tensor
    success: Tensor
    distance: Tensor
    forwards: Tensor
    backwards: Tensor
    settled: Tensor = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.settled is None:
            object.__setattr__(self, "settled", self.distance == 0)
