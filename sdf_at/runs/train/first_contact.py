"""Meet a run's model once, before training, so that no training step has to check anything."""

from dataclasses import replace

import torch
from torch import nn

from sdf_at._core.contact import first_contact, takes_channels_last, widen_to_float32
from sdf_at._core.errors import InputError
from sdf_at._core.model_access import remember
from sdf_at.data import DataDescription
from sdf_at.training import DDN, PGD, AdversarialTraining, NoisyFGSM, OnePass, SuperDeepFool


def count_model_classes(model: nn.Module, data: DataDescription) -> int:
    """Refuses a model that cannot take the images. Half-precision weights become float32."""
    images = _noise_like(data)
    for note in widen_to_float32(model, images):
        print(note)
    return first_contact(model, images, data.classes).behaviour.classes


def adapt_to_model(module: AdversarialTraining, data: DataDescription) -> list[str]:
    """Make every later call suit the model, and return what the user should be told."""
    model, images = module.model, _noise_like(data)
    notes = []
    adapted = first_contact(model, images, data.classes)
    behaviour, calling = adapted.behaviour, adapted.behaviour.calling
    needs_gradient = isinstance(module.adversary, SuperDeepFool | OnePass | NoisyFGSM | PGD | DDN)
    if behaviour.no_gradient and needs_gradient and module.adversarial.epochs:
        raise InputError(f"The adversary needs a gradient. {behaviour.no_gradient}")
    if module.channels_last and not takes_channels_last(adapted, images):
        module.channels_last = False
        notes.append(
            "The model cannot run in the channels_last format, so that is off. The usual cause "
            "is `.view`, where `.reshape` would work."
        )
    # The loss of a softmax's output is that of its logarithm, so only a sigmoid needs undoing.
    if not behaviour.one_output:
        calling = replace(calling, unsquashes=False, probabilities=False)
    remember(model, replace(behaviour, calling=calling))
    return notes + behaviour.notes


def _noise_like(data: DataDescription) -> torch.Tensor:
    """Noise of the images' shape, as the data itself may not have been downloaded yet."""
    return torch.rand(4, *data.shape, generator=torch.Generator().manual_seed(0))
