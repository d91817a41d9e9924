"""The model that a run starts from, and how it is fitted to the run's data."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Self

from jsonargparse import Namespace
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor, nn

from sdf_at.data import DataDescription
from sdf_at.models import (
    TRIAL_IMAGES,
    Card,
    Classifier,
    Normalisation,
    is_right,
    open_model,
    replace_head,
)
from sdf_at.runs.train.fine_tuning import FineTuning
from sdf_at.runs.train.first_contact import count_model_classes
from sdf_at.runs.train.run_folder import Resumed

Examples = Callable[[int], tuple[Tensor, Tensor]]

_IMAGES_FOR_STARTING_ACCURACY = 256


@dataclass(frozen=True)
class Origin:
    """Where a run's weights come from. It is read first, as its card says how to resize images.

    With neither `fine_tuning` nor a `network`, the config's network is used as it is built.
    """

    card: Card
    fine_tuning: FineTuning | None = None
    network: nn.Module | None = None

    @classmethod
    def of(cls, config: Namespace, resumed: Resumed | None, typed: Iterable[str] = ()) -> Self:
        """`typed` holds the keys that were given as flags."""
        if resumed is not None and resumed.card is not None:
            if config.model.network is not None:
                return cls(resumed.card)
            # No config can describe a factory's network, so the source builds it again.
            source = open_model(config.finetune, trust_card=config.trust_card)
            return cls(resumed.card, network=source.model.network)
        if config.finetune is None:
            return cls(Card(mean=config.model.mean, std=config.model.std))
        fine_tuning = FineTuning(config, typed)
        return cls(fine_tuning.card, fine_tuning)

    def model(
        self, configured: nn.Module | None, data: DataDescription, examples: Examples
    ) -> Classifier:
        """With the data's classes. `examples(count)` gives validation or training images."""
        if self.fine_tuning is None:
            network = configured if self.network is None else self.network
            assert network is not None  # The settings were checked for that.
            return _fit_to_classes(Classifier(network, self.card), data)
        fetch = cache(lambda: examples(TRIAL_IMAGES))
        # Labels say nothing about a model of other classes.
        source = self.fine_tuning.model(
            configured, lambda model: fetch() if _has_the_classes(model, data) else None
        )
        model = _fit_to_classes(source, data)
        model.notes = source.notes
        _announce(model, fetch if model is source else None)
        return model

    def recorded_in(self, settings: Namespace) -> Namespace:
        """A normalisation that came as flags must still count when it is read from a config."""
        if self.fine_tuning is not None:
            settings.finetune_mean, settings.finetune_std = self.fine_tuning.given
        return settings


def _has_the_classes(model: Classifier, data: DataDescription) -> bool:
    return count_model_classes(model, data) == data.classes


def _fit_to_classes(model: Classifier, data: DataDescription) -> Classifier:
    """Check that the model takes these images, and give it a new head if its classes differ."""
    classes = count_model_classes(model, data)
    if classes == data.classes:
        return model
    replace_head(model.network, data.classes)
    print(f"The model has {classes} classes and the data {data.classes}: its head is replaced.")
    return Classifier(model.network, model.card)


def _announce(model: Classifier, examples: Callable[[], tuple[Tensor, Tensor]] | None) -> None:
    # Every process fetches them, in case the DataModule's loader waits for the others.
    fetched = examples() if examples is not None else None
    if getattr(rank_zero_only, "rank", 0):
        return
    accuracy = "chance, as the head is new"
    if fetched is not None:
        images, labels = (part[:_IMAGES_FOR_STARTING_ACCURACY] for part in fetched)
        share = float(is_right(model, images, labels).float().mean())
        accuracy = f"{share:.1%} on {len(labels)} images"
    normalisation = Normalisation(tuple(model.card.mean or ()), tuple(model.card.std or ()))
    print(f"Fine-tuning with normalisation: {normalisation}. Starting accuracy: {accuracy}.")
