"""What can be known of a user's loader."""

from typing import Any

from torch.utils.data import DataLoader, IterableDataset


def reads_by_index(loader: Any) -> bool:
    """Whether its batches are just those items of its data set that its batch sampler names."""
    is_plain = type(loader).__iter__ is DataLoader.__iter__ and loader.batch_sampler is not None
    return is_plain and not isinstance(loader.dataset, IterableDataset)
