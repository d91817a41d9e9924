"""Labels are class indices, shape (B,), or soft: each class's probability, shape (B, K)."""

from torch import Tensor
from torch.nn import functional

from sdf_at._core.checks import check_classes
from sdf_at._core.errors import InputError

_SUM_TOLERANCE = 0.01  # Wide enough for probabilities that were stored in half precision.


def are_soft(labels: Tensor) -> bool:
    return labels.ndim == 2 and labels.shape[1] > 1


def classes_of(labels: Tensor) -> Tensor:
    """Each image's class. That of a soft label is its heaviest."""
    return labels.argmax(1) if are_soft(labels) else labels.flatten().long()


def smoothed(labels: Tensor, classes: int, fraction: float) -> Tensor:
    """Soft labels, with `fraction` of each spread evenly over all classes.

    >>> import torch
    >>> smoothed(torch.tensor([1]), classes=2, fraction=0.5)
    tensor([[0.2500, 0.7500]])
    """
    if not are_soft(labels):
        zeros = labels.new_zeros(len(labels), classes).float()
        labels = zeros.scatter_(1, labels.unsqueeze(1), 1.0)
    return (1 - fraction) * labels + fraction / classes


def cross_entropy_of(log_probabilities: Tensor, labels: Tensor) -> Tensor:
    """The batch's mean, for either kind of label."""
    if are_soft(labels):
        return -(labels * log_probabilities).sum(1).mean()
    return functional.nll_loss(log_probabilities, labels)


def check_labels(labels: Tensor, images: int, classes: int) -> None:
    if not are_soft(labels):
        check_classes("labels", labels.flatten(), images, classes)
    elif labels.shape != (images, classes):
        raise InputError(
            f"Soft labels have a row for each image and a column for each class, so the shape "
            f"({images}, {classes}), not {tuple(labels.shape)}."
        )
    elif not ((labels >= 0).all() and ((labels.sum(1) - 1).abs() < _SUM_TOLERANCE).all()):
        raise InputError("Soft labels are probabilities: none is negative, and each row sums to 1.")
