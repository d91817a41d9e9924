"""What a suite of attacks found at one ε."""

from dataclasses import dataclass, field

from torch import Tensor

from sdf_at._core.norms import NormName
from sdf_at.evaluation.checklist import Tally
from sdf_at.evaluation.statistics import wilson_interval

ALREADY_WRONG = "clean"


@dataclass(frozen=True)
class Verdict:
    """A robust accuracy, with the examples that prove it.

    Attributes:
        suite: The suite's name, followed by "(reduced)" if part of it could not run.
        norm: The threat model's.
        epsilon: The radius.
        robust: For each image, whether a fresh pass classifies its `adversarial` correctly.
        adversarial: Shaped like the images, in the threat model; the image if none was found.
        broken_by: For each image, the attack that broke it, "clean" if it was wrong already, or "".
        reused: How many verdicts were taken over from a larger ε.
        forwards: Forward passes made for this ε, as a mean over all images.
        backwards: Backward passes, likewise.
        seconds: Time taken for this ε.
        precision: The arithmetic that was used.
        warnings: Signs that the figure may be too high, among them the checks that failed.
        attacked: For each attack, in their order, how many of the images it was run on. A verdict
            that was taken over from a larger ε brings along the attacks that it had there.
        draws: How many passes over each image the accuracy is a mean of: 1, unless the model is
            random. Then `robust` marks the images that are most often right.
        has_gradient: Whether the model gives one. If not, only Square can attack it.
        notes: Those of the warnings that are about the model, whatever the images.
        remarks: Those of the warnings that are about how the attacks went on these images.
        reduced: Whether part of the suite could not run.
        skipped: The attacks that could not.
        inherited: How many images survived a larger ε, and were not attacked again.
        survivors_attacked: For each attack, how many of the robust images it met at this very ε.
        black_box_wins: Of the images that Square was run on, how many it broke.
        reversals: How many images the last fresh pass judged otherwise than the one before it.
    """

    suite: str
    norm: NormName
    epsilon: float
    robust: Tensor
    adversarial: Tensor
    broken_by: list[str]
    reused: int
    forwards: float
    backwards: float
    seconds: float
    precision: str
    warnings: list[str]
    attacked: dict[str, int] = field(default_factory=dict)
    draws: int = 1
    has_gradient: bool = True
    notes: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    reduced: bool = False
    skipped: tuple[str, ...] = ()
    inherited: int = 0
    survivors_attacked: dict[str, int] = field(default_factory=dict)
    black_box_wins: Tally = field(default_factory=Tally)
    reversals: Tally = field(default_factory=Tally)

    @property
    def samples(self) -> int:
        return len(self.robust)

    @property
    def accuracy(self) -> float:
        """The fraction of images that are robust, from 0 to 1."""
        return int(self.robust.sum()) / self.samples

    @property
    def interval(self) -> tuple[float, float]:
        """The accuracy's 95% Wilson interval."""
        return wilson_interval(int(self.robust.sum()), self.samples)
