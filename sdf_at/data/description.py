"""What a run needs to know of its data. Any DataModule can give it, or be probed for it."""

from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch import Tensor

from sdf_at._core.errors import InputError

if TYPE_CHECKING:
    from lightning import LightningDataModule

_IMAGE_KEYS = ("image", "images", "img", "pixel_values", "x")
_LABEL_KEYS = ("label", "labels", "target", "targets", "fine_label", "y")


@dataclass(frozen=True)
class DataDescription:
    """The first three size the network and the time estimate. The others go on the model's card.

    Attributes:
        shape: Of one image, channels first.
        classes: How many there are.
        train_images: In one epoch, or None where the loader cannot tell.
        class_names: In the labels' order, or None where they are not known (yet).
        dataset: The standard set's name, if it is one.
        pool: The number of images, if they came as one pool that was split here.
        validation: How many images the user asked to hold out.
        test: The fraction of a pool that the user asked to test on.
        image_size: The side that images are brought to, if they are.
        crop_share: The share of the short side that their centre crop keeps.
        interpolation: How they are resized.
        fit: Whether they are resized and cropped, squashed, or only cropped; see `Layout`.
        scale: The stored value that became 1, where that is not the format's usual one.
        notes: What was noticed in reading the data, for the user to see.
    """

    shape: tuple[int, ...]
    classes: int
    train_images: int | None
    class_names: list[str] | None = None
    dataset: str | None = None
    pool: int | None = None
    validation: int | None = None
    test: float | None = None
    image_size: int | None = None
    crop_share: float = 1.0
    interpolation: str = "bilinear"
    fit: str = "crop"
    scale: float | None = None
    notes: tuple[str, ...] = ()


def describe_data(data: "LightningDataModule") -> DataDescription:
    """What the DataModule's own `describe()` says, or else what its training batches show."""
    given = data.describe() if hasattr(data, "describe") else None
    if isinstance(given, DataDescription):
        return given
    data.prepare_data()
    data.setup("fit")
    loader = data.train_dataloader()
    dataset = getattr(loader, "dataset", None)
    images, labels = _checked(next(iter(loader), None), data)
    names = _stated(("classes", "class_names"), list | tuple, data, dataset)
    classes = _stated(("num_classes", "classes"), int, data, dataset) or len(names or ())
    if labels.ndim == 2 and labels.shape[1] > 1:  # Soft labels have a column for each class.
        classes = labels.shape[1]
    return DataDescription(
        shape=tuple(images.shape[1:]),
        classes=classes or _count_classes(loader, data),
        train_images=len(dataset) if isinstance(dataset, Sized) else None,
        class_names=[str(name) for name in names] if names else None,
    )


def _stated(attributes: Iterable[str], kind: Any, data: object, dataset: object) -> Any:
    """A value under one of its usual names, on the DataModule or its data set, however wrapped."""
    holders = [data]
    while dataset is not None and not any(dataset is holder for holder in holders):
        holders.append(dataset)
        dataset = getattr(dataset, "dataset", None)
    values = (getattr(holder, name, None) for holder in holders for name in attributes)
    return next((value for value in values if isinstance(value, kind)), None)


def _count_classes(loader: Any, data: object) -> int:
    """From every label: a sample of a set that is sorted by class would miss most of them."""
    try:
        len(loader)
    except TypeError:
        raise InputError(
            f"{type(data).__name__}'s training loader has no length, so its classes cannot be "
            "counted. Give it the attribute num_classes."
        ) from None
    return max(2, 1 + max(int(_checked(batch, data)[1].max()) for batch in loader))


def _checked(batch: Any, data: object) -> tuple[Tensor, Tensor]:
    pair: Any = as_sequence(batch)[:2] if isinstance(batch, Mapping | tuple | list) else ()
    if len(pair) < 2 or not all(isinstance(part, Tensor) for part in pair):
        found = "no batch" if batch is None else f"a {type(batch).__name__}"
        raise InputError(
            f"{type(data).__name__}'s training loader gives {found}. A batch is a pair of tensors: "
            "images in [0, 1], and labels. Or it is a dictionary of them."
        )
    return pair[0], pair[1]


def as_sequence(batch: Any) -> Any:
    """A dictionary as its images, then its labels if it has any. Others are left as they are.

    >>> as_sequence({"id": 7, "label": 1, "pixel_values": 0})
    (0, 1)
    """
    if not isinstance(batch, Mapping):
        return batch
    images, labels = ([key for key in keys if key in batch] for keys in (_IMAGE_KEYS, _LABEL_KEYS))
    if not images or (not labels and len(batch) > 1):
        raise InputError(f"The data has the keys {list(batch)}. Name them image and label.")
    return tuple(batch[keys[0]] for keys in (images, labels) if keys)
