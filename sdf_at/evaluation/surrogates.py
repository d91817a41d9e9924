"""Attack a model along another's gradients, and keep the better of each image's two examples."""

from dataclasses import replace

import torch
from torch import Tensor

from sdf_at._core.adapted import Adapted
from sdf_at._core.behaviour import Calling
from sdf_at._core.contact import first_contact
from sdf_at._core.errors import InputError
from sdf_at._core.model_access import Model, Wrapper, device_of
from sdf_at.attacks import AttackResult

SURROGATE_NOTE = (
    "Each attack ran with the gradients of {name} as well as the model's own, and each image keeps "
    "its best example. Every answer is the model's. The checks of gradients pass if either's do."
)


class _Guided(Wrapper):
    def __init__(self, model: Adapted, surrogate: Adapted) -> None:
        super().__init__()
        self.model, self.surrogate, self.training = model, surrogate, False

    def forward(self, images: Tensor) -> Tensor:
        with torch.no_grad():
            logits = self.model(images.detach())
        if not (torch.is_grad_enabled() and images.requires_grad):
            return logits
        guide = self.surrogate(images.to(device_of(self.surrogate, images.device))).to(logits)
        return logits + (guide - guide.detach()).nan_to_num()


def views_of(model: Model, surrogate: Model | None, images: Tensor) -> list[Model]:
    """What to attack, in turn. Each gives the model's own answers."""
    if surrogate is None:
        return [model]
    own = first_contact(model, images)
    return [guided(own, surrogate, images), *([] if own.behaviour.no_gradient else [own])]


def guided(model: Model, surrogate: Model, images: Tensor) -> Adapted:
    """The model's own logits with the surrogate's gradients, as in Athalye et al.'s BPDA."""
    own = first_contact(model, images)
    classes = own.behaviour.classes
    try:
        other = first_contact(surrogate, images, classes)
    except InputError as error:
        raise InputError(f"The surrogate cannot be used on these images. {error}") from error
    if other.behaviour.classes != classes:
        raise InputError(
            f"The surrogate has {other.behaviour.classes} classes, but the model has {classes}."
        )
    if other.behaviour.no_gradient:
        raise InputError(f"The surrogate cannot guide an attack. {other.behaviour.no_gradient}")
    return Adapted(_Guided(own, other), replace(own.behaviour, calling=Calling(), no_gradient=None))


def nearer_of(one: AttackResult, other: AttackResult) -> AttackResult:
    """Each image's nearer example, at the cost of both."""
    wins = other.distance < one.distance
    examples = one.adversarial.clone()
    examples[wins] = other.adversarial[wins]
    return AttackResult(
        adversarial=examples,
        success=one.success | other.success,
        distance=other.distance.where(wins, one.distance),
        forwards=one.forwards + other.forwards,
        backwards=one.backwards + other.backwards,
        settled=other.settled.where(wins, one.settled),
    )
