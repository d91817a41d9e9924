"""One member of AutoAttack at a time, run by the library with its standard settings."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from sdf_at._core.counting import CountedModel
from sdf_at._core.norms import NormName

LIBRARY_NORMS = {"l2": "L2", "linf": "Linf"}
_MAX_TARGETS = 9
_LEAST_SIDE_FOR_SQUARE = 4


def applicable(member: str, classes: int, shape: torch.Size) -> str | None:
    """The member itself, what stands in for it on this model, or None."""
    if member == "apgd-t" and classes < 4:
        return "apgd-dlr" if classes == 3 else None
    if member == "square" and (len(shape) != 3 or min(shape[1:]) < _LEAST_SIDE_FOR_SQUARE):
        return None
    return member


def run_member(
    member: str,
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

    attack = AutoAttack(model, norm=LIBRARY_NORMS[norm], eps=epsilon, seed=seed, device=device)
    attack.attacks_to_run = [member]
    targets = min(_MAX_TARGETS, classes - 1)
    attack.apgd_targeted.n_target_classes = attack.fab.n_target_classes = targets
    examples: Tensor = attack.run_standard_evaluation(images, labels, batch_size=batch_size)[0]
    return examples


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
