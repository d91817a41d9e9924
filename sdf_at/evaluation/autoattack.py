"""One member of AutoAttack at a time, run by the library with its own settings."""

import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from sdf_at._core.counting import CountedModel
from sdf_at._core.norms import NORMS, NormName

_MAX_TARGETS = 9
_LEAST_SIDE_FOR_SQUARE = 4
# The DLR loss divides by the gap to the third logit, and its targeted form needs the fourth too.
_LEAST_CLASSES = {"apgd-dlr": 3, "apgd-t": 4}


@dataclass(frozen=True)
class Member:
    """An attack of AutoAttack, set up as in one of its versions.

    `steps` shortens Square or targeted APGD.
    """

    name: str
    version: Literal["standard", "plus", "rand"] = "standard"
    steps: int | None = None

    @property
    def label(self) -> str:
        return f"{self.name}-{self.steps}" if self.steps else self.name

    @property
    def is_black_box(self) -> bool:
        return self.name == "square"


APGD_CE, APGD_T, FAB_T, SQUARE = STANDARD = tuple(
    Member(name) for name in ("apgd-ce", "apgd-t", "fab-t", "square")
)
PLUS = tuple(
    Member(name, "plus") for name in ("apgd-ce", "apgd-dlr", "fab", "square", "apgd-t", "fab-t")
)
RAND = (Member("apgd-ce", "rand"), Member("apgd-dlr", "rand"))


def applicable(
    members: Iterable[Member], classes: int, shape: torch.Size, norm: NormName
) -> tuple[Member, ...]:
    """The members that can run on this model. Untargeted DLR stands in for the targeted form."""
    if "autoattack" not in NORMS[norm].library_names:
        return ()
    is_image = len(shape) == 3 and min(shape[1:]) >= _LEAST_SIDE_FOR_SQUARE
    found = []
    for member in members:
        if member.name == "apgd-t" and classes < _LEAST_CLASSES["apgd-t"]:
            member = Member("apgd-dlr", member.version)
        if classes >= _LEAST_CLASSES.get(member.name, 2) and (is_image or member.name != "square"):
            found.append(member)
    return tuple(dict.fromkeys(found))


def run_member(
    member: Member,
    model: CountedModel,
    images: Tensor,
    labels: Tensor,
    *,
    norm: NormName,
    epsilon: float,
    classes: int,
    device: torch.device,
    seed: int,
    batch_size: int,
) -> Tensor:
    """The member's examples. Each reseeds itself, so these are the ones a whole run would make."""
    from pyautoattack import AutoAttack
    from pyautoattack.autopgd_base import APGDAttack_targeted

    attack = AutoAttack(
        model,
        norm=NORMS[norm].library_names["autoattack"],
        eps=epsilon,
        seed=seed,
        device=device,
        version=member.version,
    )
    attack.attacks_to_run = [member.name]
    attack.square.predict = lambda points: _without_ties(model(points))
    targets = min(_MAX_TARGETS, classes - 1)
    attack.apgd_targeted.n_target_classes = attack.fab.n_target_classes = targets
    if member.steps:
        attack.square.n_queries = member.steps
        # APGD works out its schedule of step sizes when it is made.
        attack.apgd_targeted = APGDAttack_targeted(
            model, member.steps, attack.norm, eps=epsilon, seed=seed, device=device,
            n_target_classes=targets, logger=attack.logger,
        )  # fmt: skip
    examples: Tensor = attack.run_standard_evaluation(images, labels, batch_size=batch_size)[0]
    return examples


def _without_ties(logits: Tensor) -> Tensor:
    """Settle a tie as `argmax` does. Square takes one for a success, or fails on it."""
    logits = logits.nan_to_num()
    first, second = logits.topk(2).values.unbind(1)
    lift = torch.finfo(logits.dtype).eps * (first.abs() + 1) * (first == second)
    return logits.scatter_add(1, logits.argmax(1, keepdim=True), lift[:, None])


@contextmanager
def library_warnings() -> Iterator[list[str]]:
    """Collect what the library warns of (zero gradients, a random model), each kind once."""
    found: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        text = record.getMessage().partition(" See flags_doc")[0]
        message = "AutoAttack: " + re.sub(r"there are \d+ points", "there are points", text)
        if record.levelno >= logging.WARNING and message not in found:
            found.append(message)
        return record.levelno < logging.WARNING

    logger = logging.getLogger("auto-attack")
    logger.addFilter(collect)
    try:
        yield found
    finally:
        logger.removeFilter(collect)
