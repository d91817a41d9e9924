"""What the user and the model's card say of the data, beyond what its files do."""

from dataclasses import dataclass, replace
from typing import Literal, Protocol

from sdf_at._core.data_fingerprint import DataFingerprint
from sdf_at._core.errors import InputError
from sdf_at.data.layout import Layout

MAX_SIDE = 4096


class NoSuchColumnError(InputError):
    """The data lacks the label column that was named."""


class TrainedOn(Protocol):
    """The part of a card that tells of the model's data."""

    @property
    def class_names(self) -> list[str] | None: ...
    @property
    def dataset(self) -> str | None: ...
    @property
    def pool(self) -> int | None: ...
    @property
    def validation(self) -> int | None: ...
    @property
    def test(self) -> float | None: ...
    @property
    def scale(self) -> float | None: ...
    @property
    def data(self) -> DataFingerprint | None: ...


@dataclass(frozen=True)
class Stated:
    """All but the first two are the options of these names; see `ImageData`."""

    purpose: Literal["training", "resume", "validation", "test"] = "training"
    card: TrainedOn | None = None
    label_column: str | None = None
    classes: list[str] | None = None
    scale: float | None = None
    channels: int | None = None
    image_size: int | None = None
    own_validation: bool = True
    assume_unseen: bool = False
    test: float | None = None

    def __post_init__(self) -> None:
        if self.scale is not None and not 1e-30 <= self.scale <= 1e30:
            raise InputError(f"data.scale is a number above 0, not {self.scale}.")
        if self.test is not None and not 0 < self.test < 1:
            raise InputError(f"data.test is a fraction of the pool, such as 0.3, not {self.test}.")
        if self.channels not in (None, 1, 3, 4):
            raise InputError(f"data.channels is 1, 3 or 4, not {self.channels}.")
        if self.image_size is not None and not 1 <= self.image_size <= MAX_SIDE:
            raise InputError(f"--data.image_size is from 1 to {MAX_SIDE}, not {self.image_size}.")
        if self.classes is not None and not 2 <= len(set(self.classes)) == len(self.classes):
            raise InputError(f"data.classes names two or more, each once, not {self.classes}.")

    @property
    def known_classes(self) -> list[str]:
        """A card's numbers could be those of any column, unless its own run goes on."""
        names = (self.card and self.card.class_names) or []
        are_telling = self.purpose == "resume" or not all(map(str.isdecimal, names))
        return self.classes or (names if are_telling else [])

    @property
    def trained_scale(self) -> float | None:
        return self.card.scale if self.card else None

    def applied_to(self, layout: Layout) -> Layout:
        """With the user's channels, to which any picture may then be brought."""
        if self.channels is None:
            return layout
        if layout.channels not in (None, self.channels):
            raise InputError(
                f"data.channels is {self.channels}, but the model takes {layout.channels}."
            )
        return replace(layout, channels=self.channels, drops_alpha=True, drops_colour=True)

    def was_pooled(self, *counts: int) -> bool:
        """Whether the model was trained on as many in one pool, by a release that saw no splits."""
        return self.card is not None and self.card.pool in counts

    def leave_out(self, what: str, cure: str, notes: list[str]) -> None:
        """A new run is never started without some of the labelled pictures."""
        if self.purpose == "training":
            raise InputError(f"{what}. {cure}")
        notes.append(f"{what}. They are left out.")
