"""Flip averaging: test-time augmentation by an image's mirror image."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn


class FlipAveraging(nn.Module):
    """With `mirror`, eval mode gives the mean of the logits of an image and of its mirror image."""

    mirror = False

    def over_views(self, logits_of: Callable[[Tensor], Any], images: Tensor) -> Any:
        if self.mirror and not self.training:
            return (logits_of(images) + logits_of(images.flip(-1))) / 2
        return logits_of(images)


def flip_averaging_parts(model: nn.Module) -> list[FlipAveraging]:
    return [part for part in model.modules() if isinstance(part, FlipAveraging) and part.mirror]


@contextmanager
def without_test_time_augmentation(model: nn.Module) -> Iterator[None]:
    """Have eval mode see one view, as training mode does."""
    parts = flip_averaging_parts(model)
    try:
        for part in parts:
            part.mirror = False
        yield
    finally:
        for part in parts:
            part.mirror = True
