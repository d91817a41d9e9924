"""Gather the images that were given from Python: arrays, a Dataset, or batches."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, SequentialSampler, Subset, TensorDataset

from sdf_at._core.checks import check_classes, check_images
from sdf_at._core.domain import PIXELS, Domain
from sdf_at._core.errors import InputError, OutOfBoundsError
from sdf_at.data import ImageSet, Layout, Stated, as_sequence, is_channels_last, load_image
from sdf_at.data.sampling import drawn_from_stream, fixed_shuffle, is_ordered, seem_sorted
from sdf_at.data.scale import ALL_BUT_BLACK, Peak, as_pixels, scale_of
from sdf_at.data.seen import unseen_of_given

_NO_IMAGES = "There are no images to measure."

_Batch = tuple[Tensor, Tensor | None]


@dataclass(frozen=True)
class GivenData:
    """`pixels` are uint8, or float32 in the `domain`. `rows` are those to measure, in order."""

    pixels: Tensor
    labels: Tensor | None
    rows: Tensor
    source: str
    class_names: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    domain: Domain = PIXELS
    stated: Stated = field(default_factory=Stated)


def gather(
    images: Any,
    labels: Any,
    samples: int | None,
    layout: Layout,
    domain: Domain = PIXELS,
    stated: Stated | None = None,
) -> GivenData:
    """The first `samples` images, or all, without those that the model was trained on.

    Of data that is ordered by class, they are taken from all over it. Pictures and files are
    brought to the layout.
    """
    stated = stated or Stated("test")
    data = _gather(images, labels, samples, layout, domain, stated)
    data = replace(
        data, pixels=_in_domain(data.pixels, domain, data.stated), domain=domain, stated=stated
    )
    pixels = data.pixels[:, None] if data.pixels.ndim == 3 else data.pixels
    pixels = pixels.permute(0, 3, 1, 2) if is_channels_last(pixels.shape[1:]) else pixels
    classes = torch.zeros(len(pixels), dtype=torch.long) if data.labels is None else data.labels
    given = ImageSet(pixels, classes, data.rows, replace(layout, drops_alpha=True))
    if pixels.ndim == 4 and domain.is_pixels:
        given = unseen_of_given(given, stated, data.notes)
    return replace(data, rows=given.sample(samples).rows)


def _gather(
    images: Any, labels: Any, samples: int | None, layout: Layout, domain: Domain, stated: Stated
) -> GivenData:
    """Arrays are still on their own scale. Pictures are not, and come back with nothing stated."""
    if isinstance(images, str | Path):
        raise InputError(
            "images is a tensor, a Dataset or a DataLoader, not a path. For files, use the "
            "command: sdf-at evaluate MODEL --data.root DIR."
        )
    if isinstance(images, Tensor | np.ndarray) or hasattr(images, "to_numpy"):  # Or a DataFrame.
        if not len(pixels := _as_tensor("images", images)):
            raise InputError(_NO_IMAGES)
        classes = _as_labels(labels, len(pixels))
        return GivenData(pixels, classes, torch.arange(len(pixels)), "tensors", stated=stated)
    is_batches = isinstance(images, DataLoader | Iterator)
    if not (is_batches or hasattr(images, "__getitem__") or isinstance(images, IterableDataset)):
        raise InputError(
            f"images is a tensor, a Dataset or a DataLoader, not a {type(images).__name__}."
        )
    holder = getattr(images, "dataset", images) if is_batches else images

    size, of_arrays = _length_in_order(images), stated
    has_scale = stated.scale or stated.trained_scale
    batch_of = partial(_batch_of, may_be_bytes=Domain(domain.bounds).is_pixels and not has_scale)

    def batch_of_one(item: Any) -> _Batch:
        nonlocal layout, of_arrays
        image, label = _split(item)
        if isinstance(image, Image.Image | str | Path):
            image, of_arrays = load_image(image, layout, stated), Stated()
            if layout.channels is None:  # The first picture sets them for all.
                layout = replace(layout, channels=len(image), drops_colour=False)
        return batch_of(_as_tensor("images", image)[None], None if label is None else [label])

    def read(rows: Tensor | None) -> _Batch:
        if is_batches:
            loader = images if rows is None else _loader_of(images, rows.tolist())
            batches: Iterable[_Batch] = (batch_of(*_split(batch)) for batch in loader)
        else:
            wanted = range(size or 0) if rows is None else rows.tolist()
            batches = map(batch_of_one, images if size is None else (images[row] for row in wanted))
        if size is None and samples:
            batches = _drawn(batches, samples)
        return _joined(batches, samples)

    places = None
    if size and samples and samples < size:
        known = _labels_shown(holder) if labels is None else _as_labels(labels, len(labels))
        if known is not None and len(known) >= size and is_ordered(known[:size], samples):
            places = fixed_shuffle(size)[:samples]
            labels = None if labels is None else known[places]
    pixels, found = read(places)
    if labels is not None and found is not None:
        raise InputError("The data brings its own labels. Leave out the argument `labels`.")
    if labels is not None:
        found = _as_labels(labels[:samples], len(pixels))
    if found is not None and len(found) == samples and seem_sorted(found):
        if size is None and labels is not None and len(labels) > samples:
            raise InputError(
                "The labels seem to be sorted by class, so the first images would not stand for "
                "the rest. Shuffle the data, or leave out `samples`."
            )
        if size is not None and size > len(found) and labels is None:
            pixels, found = read(fixed_shuffle(size)[:samples])
    names = _class_names(holder, found)
    return GivenData(
        pixels,
        found,
        torch.arange(len(pixels)),
        type(holder).__name__,
        names,
        stated=of_arrays,
    )


def _class_names(dataset: Any, labels: Tensor | None) -> list[str]:
    """A torchvision set's, unless its labels were given another meaning."""
    while isinstance(dataset, Subset):
        dataset = dataset.dataset
    names = getattr(dataset, "classes", None)
    if labels is None or not isinstance(names, list) or getattr(dataset, "target_transform", None):
        return []
    are_indices = labels.min() >= 0 and labels.max() < len(names)
    return [str(name) for name in names] if are_indices else []


def _length_in_order(data: Any) -> int | None:
    """How many rows a Dataset or a plain loader goes through. None for streams and samplers."""
    if type(data) is DataLoader and data.batch_size and type(data.sampler) is SequentialSampler:
        return min(len(data) * data.batch_size, len(data.sampler))
    is_stream = isinstance(data, DataLoader | Iterator | IterableDataset)
    return None if is_stream or not hasattr(data, "__len__") else len(data)


def _loader_of(loader: DataLoader[Any], rows: list[int]) -> DataLoader[Any]:
    kept = ("batch_size", "num_workers", "collate_fn", "worker_init_fn", "multiprocessing_context")
    return DataLoader(loader.dataset, sampler=rows, **{key: getattr(loader, key) for key in kept})


def _labels_shown(dataset: Any) -> Tensor | None:
    """torchvision's sets show their labels, and a TensorDataset holds them."""
    if isinstance(dataset, Subset):
        whole = _labels_shown(dataset.dataset)
        return None if whole is None else whole[torch.as_tensor(dataset.indices)]
    held = dataset.tensors[1:2] if isinstance(dataset, TensorDataset) else ()
    for labels in (*held, getattr(dataset, "targets", None), getattr(dataset, "labels", None)):
        if isinstance(labels, list | Tensor | np.ndarray) and len(labels) == len(dataset):
            with suppress(InputError):
                return _as_labels(labels, len(labels))
    return None


def _split(item: Any) -> tuple[Any, Any]:
    """The images and labels of a batch, or of one item."""
    item = as_sequence(item)
    if isinstance(item, tuple | list):
        return item[0], item[1] if len(item) > 1 else None
    return item, None


def _batch_of(images: Any, labels: Any, may_be_bytes: bool) -> _Batch:
    pixels = _as_tensor("images", images)
    if may_be_bytes and pixels.is_floating_point() and (pixels > ALL_BUT_BLACK).any():
        levels = (pixels * 255).round().byte()  # Most came from 8-bit files, and take less room so.
        pixels = levels if torch.equal(levels / 255, pixels) else pixels
    # A loader may hand out the same buffer again, and its workers' tensors each hold a file open.
    return pixels.clone(), _as_labels(labels, len(pixels))


def _drawn(batches: Iterable[_Batch], count: int) -> Iterator[_Batch]:
    """Batches of one image."""
    pairs = (
        pair for x, y in batches for pair in zip(x, repeat(None) if y is None else y, strict=False)
    )
    for image, label in drawn_from_stream(pairs, count):
        yield image[None], None if label is None else label[None]


def _joined(batches: Iterable[_Batch], samples: int | None) -> _Batch:
    parts, labels, count = list[Tensor](), list[int](), 0
    for pixels, own in batches:
        if parts and pixels.shape[1:] != parts[0].shape[1:]:
            raise InputError(
                f"The images have the shapes {tuple(parts[0].shape[1:])} and "
                f"{tuple(pixels.shape[1:])}. Bring them to one size in the data's transform."
            )
        parts.append(pixels if samples is None else pixels[: samples - count])
        labels += [] if own is None else own[: len(parts[-1])].tolist()
        if (count := count + len(parts[-1])) == samples:
            break
    if not count:
        raise InputError(_NO_IMAGES)
    if any(part.is_floating_point() for part in parts):
        parts = [part if part.is_floating_point() else part / 255 for part in parts]
    return torch.cat(parts), _as_labels(labels or None, count)


def _as_tensor(name: str, values: Any) -> Tensor:
    if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        values = torch.stack(list(values))
    if isinstance(values, Tensor):
        return values.detach().cpu()
    try:
        array = np.asarray(values)
        return torch.from_numpy(np.require(array, requirements=["C", "W"]))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} are numbers, in a tensor or an array: {error}") from error


def _in_domain(pixels: Tensor, domain: Domain, stated: Stated) -> Tensor:
    if not Domain(domain.bounds).is_pixels:  # Whole numbers are then taken as they are.
        check_images(pixels := pixels.float() / (stated.scale or 1), domain)
        return pixels
    pixels = _scaled(pixels.float() if pixels.is_floating_point() else pixels, stated)
    if pixels.dtype == torch.uint8 and pixels.ndim > 1:
        domain.check(pixels[:1] / 255)
        return pixels
    try:
        check_images(pixels, domain)
    except OutOfBoundsError as error:
        raise InputError(
            f"{error} Take Normalize out of the data's transform, and give its values as mean= "
            "and std=; for values up to 255 or the like, give scale=. For inputs that are not "
            "pictures, give threat= a ThreatModel with their bounds."
        ) from error
    lowest, highest = pixels.aminmax()
    return pixels if lowest >= 0 and highest <= 1 else pixels.clamp(0, 1)


def _scaled(pixels: Tensor, stated: Stated) -> Tensor:
    """Floats are taken to be in [0, 1], unless the user or the card has a scale that they need."""
    trained_on = stated.trained_scale
    if pixels.is_floating_point() and not (stated.scale or (trained_on and pixels.max() > 1.001)):
        return pixels
    values = pixels.numpy()
    scale = scale_of([Peak.of("images", values)], stated.scale, trained_on)
    return torch.from_numpy(as_pixels("images", values, scale))


def _as_labels(labels: Any, count: int) -> Tensor | None:
    if labels is None:
        return None
    classes = _as_tensor("labels", labels)
    classes = classes.squeeze(1) if classes.shape[1:] == (1,) else classes
    check_classes("labels", classes, count)
    return classes.long()
