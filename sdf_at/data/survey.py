"""Look at some of a set's images, and settle the size, channels and scale of them all."""

from collections import Counter
from dataclasses import dataclass, field, replace
from statistics import median_low
from typing import Self

import numpy as np

from sdf_at._core.errors import InputError, NotStatedError
from sdf_at.data.arrays import ArrayImages
from sdf_at.data.decoding import header_of
from sdf_at.data.image_set import Splits
from sdf_at.data.layout import COLOUR, GREY, WITH_ALPHA, Layout, Size, channel_notes
from sdf_at.data.scale import ALL_BUT_BLACK, BYTE, Peak, scale_before_cards, scale_of
from sdf_at.data.seen import is_its_data
from sdf_at.data.stated import Stated
from sdf_at.data.stores import Chain, Store

_PICTURES, _BYTES_OF_AN_ARRAY = 256, 2**25
_LARGEST_UNRESIZED = 2048 * 2048


@dataclass
class Survey:
    """What was seen. Later images are checked against the outcome as they are read."""

    sizes: Counter[Size] = field(default_factory=Counter)
    channels: int = GREY
    has_alpha: bool = False
    peaks: list[Peak] = field(default_factory=list)

    @classmethod
    def of(cls, store: Store, layout: Layout) -> Self:
        survey = cls()
        if isinstance(store, Chain) and isinstance(store.parts[0], ArrayImages):
            parts = store.parts
        else:
            parts = [store]
        for part in parts:
            if isinstance(part, ArrayImages):
                survey._add_array(part)
            else:
                survey._add_pictures(part, layout)
        return survey

    def _add_array(self, images: ArrayImages) -> None:
        peaks, fourth, seen = [], set[float](), 0
        for source, values in images.scan(None):
            self.channels, seen = values.shape[1], seen + values.nbytes
            if self.channels == WITH_ALPHA:
                fourth |= {values[:, COLOUR].min(), values[:, COLOUR].max()}
            peaks.append(Peak.of(source, values[:, :COLOUR] if len(fourth) == 1 else values))
            is_plain = values.dtype == np.uint8 and peaks[-1].value > ALL_BUT_BLACK * BYTE
            if (is_plain and not fourth) or seen >= _BYTES_OF_AN_ARRAY:
                break
        self.has_alpha |= len(fourth) > 1
        self.peaks.append(max(peaks, key=lambda peak: peak.value))

    def _add_pictures(self, store: Store, layout: Layout) -> None:
        """A file that can only be read from its start is read through only to find the size."""
        step = max(1, len(store) // _PICTURES) if store.is_seekable or not layout.size else 1
        rows, errors = np.arange(0, len(store), step)[: 2 * _PICTURES], []
        for item in (
            item for chunk in store.scan(rows) if isinstance(chunk, list) for item in chunk
        ):
            try:
                header = header_of(item, layout.exif_rotation and not layout.size)
            except InputError as error:  # It is named if it is ever used.
                errors.append(error)
                continue
            self.sizes[header.size] += 1
            self.channels = max(self.channels, GREY if header.is_grey else COLOUR)
            self.has_alpha |= header.has_alpha
            self.peaks += [header.peak] if header.peak else []
        if not self.sizes:
            raise errors[0]


def settled(splits: Splits, layout: Layout, stated: Stated) -> Splits:
    """With all images in one layout. `layout` holds what the model or the user has fixed."""
    # A model that is only scored can take nothing but its own channels.
    is_scored = stated.purpose in ("validation", "test") and layout.channels is not None
    layout = stated.applied_to(replace(layout, drops_colour=is_scored))
    stores = {id(one.pixels): one.pixels for one in splits.all if isinstance(one.pixels, Store)}
    if not stores:
        notes = channel_notes(splits.all[0].shape[0], layout)
        return replace(splits.with_layout(layout), notes=(*splits.notes, *notes))
    first, *others = stores.values()
    surveys, notes = [Survey.of(first, layout)], list(splits.notes)
    if first.shape is None and layout.size is None:
        layout = replace(layout, size=_usual_size(surveys[0].sizes, splits.cuts_by_position, notes))
    surveys += [Survey.of(store, layout) for store in others]
    notes += channel_notes(min(surveys[0].channels, COLOUR), layout)
    splits = replace(splits, notes=tuple(notes))

    peaks = [peak for survey in surveys for peak in survey.peaks]
    has_alpha = any(survey.has_alpha for survey in surveys)
    as_trained = splits.with_layout(_as_trained(layout, surveys[0], peaks, splits, stated))
    if stated.purpose == "resume" or (has_alpha and is_its_data(as_trained, stated.card)):
        return as_trained
    try:
        scale = scale_of(peaks, stated.scale, stated.trained_scale)
    except NotStatedError:
        if stated.scale is None and is_its_data(as_trained, stated.card):
            return as_trained
        raise
    is_surveyed = first.shape or all(len(store) < 2 * _PICTURES for store in stores.values())
    if is_surveyed and (stated.scale or 0) > BYTE and all(one.dtype == np.uint8 for one in peaks):
        raise InputError(f"data.scale is {stated.scale:g}, but these 8-bit images end at {BYTE}.")
    channels = max(survey.channels for survey in surveys) if first.shape is None else None
    if surveys[0].channels == WITH_ALPHA and not has_alpha:
        channels = COLOUR
    return splits.with_layout(replace(layout, channels=layout.channels or channels, scale=scale))


def _as_trained(
    layout: Layout, first: Survey, peaks: list[Peak], splits: Splits, stated: Stated
) -> Layout:
    """How the model's own run read its data."""
    card = stated.card
    scale = (
        stated.scale or stated.trained_scale or scale_before_cards(peaks, splits.cuts_by_position)
    )
    channels = COLOUR if first.channels == WITH_ALPHA else first.channels
    if card and card.data and card.data.shape:
        channels = card.data.shape[0]
    channels = layout.channels or channels
    return replace(layout, channels=channels, scale=scale, drops_alpha=True, drops_colour=True)


def _usual_size(sizes: Counter[Size], takes_commonest: bool, notes: list[str]) -> Size:
    """Models from before card format 3 were trained at the commonest size, however rare."""
    (size, count), why = sizes.most_common(1)[0], "the commonest"
    if 2 * count <= sizes.total() and not takes_commonest:
        side = median_low(min(size) for size in sizes.elements())
        size, why = (side, side), "a square of the median short side"
    if size[0] * size[1] > _LARGEST_UNRESIZED:
        raise NotStatedError(
            f"The pictures have {size[1]} x {size[0]} pixels, too many to take as they are.",
            {"the side to resize them to, such as ImageNet's": {"data.image_size": 224}},
        )
    if len(sizes) > 1:
        notes.append(
            f"The images differ in size, and are brought to {why}, {size[0]} x {size[1]}. "
            "Set data.image_size for another."
        )
    return size
