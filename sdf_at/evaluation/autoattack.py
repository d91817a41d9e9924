"""One member of AutoAttack at a time, run by the library with its own settings."""

import itertools
import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn import functional

from sdf_at._core.domain import Domain
from sdf_at._core.model_access import Model
from sdf_at._core.norms import NORMS, NormName
from sdf_at._core.threat import ThreatModel
from sdf_at.attacks import Problem, search_within

_MAX_TARGETS = 9
_LEAST_SIDE_FOR_SQUARE = 4
# The DLR loss divides by the gap to the third logit, and its targeted form needs the fourth too.
_LEAST_CLASSES = {"apgd-dlr": 3, "apgd-t": 4}
# Our own PGD runs in their place where the library cannot.
_STAND_INS = {"apgd-ce": "pgd-ce", "apgd-t": "pgd-t", "apgd-dlr": "pgd-t"}
_PGD_STEPS = 100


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


def why_no_autoattack(norm: NormName, domain: Domain) -> str | None:
    if "autoattack" not in NORMS[norm].library_names:
        return f"There is no AutoAttack in {norm}"
    return None if domain.mask is None else "AutoAttack cannot keep to a mask"


def applicable(
    members: Iterable[Member], classes: int, shape: torch.Size, norm: NormName, domain: Domain
) -> tuple[Member, ...]:
    """The members that can run on this model. Untargeted DLR stands in for the targeted form."""
    if why_no_autoattack(norm, domain):
        ours = (Member(_STAND_INS[m.name], steps=m.steps) for m in members if m.name in _STAND_INS)
        return tuple(dict.fromkeys(ours))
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
    threat: ThreatModel,
    classes: int,
    seed: int,
    model: Model,
    images: Tensor,
    labels: Tensor,
) -> Tensor:
    """One batch's examples. Each member reseeds itself, so a whole run would make the same."""
    if member.name in _STAND_INS.values():
        return _pgd(member, threat, classes, model, images, labels)
    box, points, radius = None, images, threat.radius
    if not threat.domain.is_pixels:
        model = box = _UnitBox(model, images, threat)
        points, radius = box.points, radius / box.scale
    crop: tuple[Any, ...] = (...,)
    if member.is_black_box and threat.norm != "linf":  # The model never sees the padding.
        height, width = images.shape[2:]
        more_rows, more_columns = _padding_for_square(height, width)
        points = functional.pad(points, (0, more_columns, 0, more_rows))
        crop = ..., slice(height), slice(width)
    attack = _library(
        member, lambda x: model(x[crop].contiguous()), threat.norm, radius, classes, seed, images
    )
    found: Tensor = attack.run_standard_evaluation(points, labels, batch_size=len(labels))[0][crop]
    return box.examples(found) if box else found


def _pgd(
    member: Member, threat: ThreatModel, classes: int, model: Model, images: Tensor, labels: Tensor
) -> Tensor:
    """On the cross-entropy or, if targeted, on the margin to each of the likeliest classes."""
    problem = Problem.of(model, images, labels, threat.norm, domain=threat.domain)
    examples, rows = problem.origin.clone(), torch.arange(len(images), device=images.device)
    for rank in range(min(_MAX_TARGETS, classes - 1)) if member.name == "pgd-t" else [None]:
        part = problem.subset(rows)
        perturbation, fooled = search_within(part, threat.radius, member.steps or _PGD_STEPS, rank)
        examples[rows] = part.point(perturbation).where(perturbation != 0, part.origin)
        if not len(rows := rows[~fooled]):
            break
    return examples.view(images.shape)


def _library(
    member: Member, model: Model, norm: NormName, radius: float, classes: int, seed: int, x: Tensor
) -> Any:
    """The library's AutoAttack, set to run this one member on the device of x."""
    from pyautoattack import AutoAttack
    from pyautoattack.autopgd_base import APGDAttack_targeted

    name = NORMS[norm].library_names["autoattack"]
    shared = {"norm": name, "eps": radius, "seed": seed, "device": x.device}
    attack = AutoAttack(model, version=member.version, **shared)
    attack.attacks_to_run = [member.name]
    attack.square.predict = lambda points: _without_ties(model(points))
    if member.steps:
        attack.square.n_queries = member.steps
        # APGD works out its schedule of step sizes when it is made.
        attack.apgd_targeted = APGDAttack_targeted(
            model,
            member.steps,
            n_target_classes=attack.apgd_targeted.n_target_classes,
            use_largereps=attack.apgd_targeted.use_largereps,
            logger=attack.logger,
            **shared,
        )
    for targeted in (attack.fab, attack.apgd_targeted):
        targeted.n_target_classes = min(targeted.n_target_classes, classes - 1)
    return attack


class _UnitBox:
    """Shows inputs with any bounds to the library, which takes them to lie in [0, 1].

    Each value is shifted, and all are scaled alike, so that a ball stays a ball. Where the box is
    wider than a value's bounds, the model sees that value clamped.
    """

    def __init__(self, model: Model, inputs: Tensor, threat: ThreatModel) -> None:
        room, radius = threat.domain.room(inputs[:1]), threat.radius
        least, most = inputs.flatten(1).aminmax(dim=0)
        # No example lies further out than the radius, so that stands in for a missing bound.
        low, high = (torch.zeros_like(room.point)[0] + end for end in (room.low, room.high))
        low = low.flatten().where(low.flatten().isfinite(), least - radius)
        high = high.flatten().where(high.flatten().isfinite(), most + radius)
        self._model, self._inputs, self.scale = model, inputs, float((high - low).max())
        self._low, self._high = low.view(inputs.shape[1:]), high.view(inputs.shape[1:])
        self.points = ((inputs - self._low) / self.scale).clamp(0, 1)

    def __call__(self, points: Tensor) -> Tensor:
        low, high = self._low.to(points.device), self._high.to(points.device)
        values = low + self.scale * points
        # The gradient passes the clamp, so that a value beyond its bound can come back.
        return self._model(values + (values.minimum(high) - values).detach())

    def examples(self, points: Tensor) -> Tensor:
        """A value that was not moved comes back exactly."""
        return self._inputs + self.scale * (points - self.points)


def _padding_for_square(height: int, width: int) -> tuple[int, int]:
    """In l2 and l1 it starts from a grid of tiles, and fails at sizes where those stick out.

    >>> _padding_for_square(32, 32), _padding_for_square(24, 24), _padding_for_square(32, 48)
    ((0, 0), (1, 0), (0, 1))
    """

    def fits(side: int, rows: int) -> bool:
        tile, margin = rows // 5, rows % 5 // 2
        return tile > 0 and margin + side // tile * tile <= side

    rows = next(side for side in itertools.count(height) if fits(side, side))
    return rows - height, next(side for side in itertools.count(width) if fits(side, rows)) - width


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
