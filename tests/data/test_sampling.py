"""A part of the data covers its classes, or a note says that it may not."""

import itertools
from types import SimpleNamespace

import pytest
import torch
from lightning import LightningDataModule
from torch.utils.data import ConcatDataset, DataLoader, Subset, TensorDataset

from sdf_at import InputError
from sdf_at.data import ImageSet, Layout, Stated
from sdf_at.data.sampling import drawn_from_stream, representative
from sdf_at.runs.evaluate.given_data import gather
from sdf_at.training.samples import Samples

SORTED = torch.arange(400) // 100
ORDERS = {
    "sorted": SORTED,
    "but for one": SORTED.index_fill(0, torch.tensor(250), 0),
    "in two blocks": torch.cat([SORTED[::4], SORTED[1::4], SORTED[::2]]),
    "in two mixed halves": torch.arange(400) % 2 + 2 * (torch.arange(400) // 200),
}


def images_of(labels):
    return labels.view(-1, 1, 1, 1).byte()


@pytest.mark.parametrize("labels", ORDERS.values(), ids=ORDERS)
@pytest.mark.parametrize(
    "give",
    [
        lambda x, y: (x, y),
        lambda x, y: (TensorDataset(x), y),
        lambda x, y: (Subset(TensorDataset(x, y), range(400)), None),
        lambda x, y: (DataLoader(TensorDataset(x, y), 32, drop_last=True), None),
    ],
)
def test_a_part_covers_the_classes(labels, give):
    data = gather(*give(images_of(labels), labels), 60, Layout(), stated=Stated("test", scale=255))
    assert len(data.rows) == 60 and data.labels[data.rows].bincount().min() > 5
    assert torch.equal(data.pixels.flatten().long(), data.labels) and not data.notes
    assert len(labels[ImageSet.of(images_of(labels), labels).sample(60).rows].unique()) == 4


@pytest.mark.parametrize("samples", [40, 150])
def test_labels_that_are_not_shown_are_seen_to_be_sorted(samples):
    hidden = ConcatDataset([TensorDataset(images_of(SORTED), SORTED)])
    for data in (hidden, DataLoader(hidden, 16)):
        assert (
            len(
                gather(
                    data, None, samples, Layout(), stated=Stated("test", scale=255)
                ).labels.unique()
            )
            == 4
        )
    stream = gather(
        iter(DataLoader(hidden, 16)), None, samples, Layout(), stated=Stated("test", scale=255)
    )
    assert len(stream.labels.unique()) == 4 and len(stream.labels) == samples


def test_a_run_s_measurements_cover_the_classes_of_an_unshuffled_loader():
    labels, hooks = ORDERS["but for one"], LightningDataModule()
    loader = DataLoader(TensorDataset(images_of(labels), labels), 16)
    for one in (loader, SimpleNamespace(dataset=ImageSet.of(images_of(labels), labels))):
        for most in (40, 1000):
            assert len(Samples(one, most, hooks).batch(range(40))[1].unique()) == 4
    assert len(Samples(iter(loader), 40, hooks).batch(range(40))[1].unique()) == 4


def test_a_sorted_stream_with_no_end_is_refused():
    with pytest.raises(InputError, match="Shuffle"):
        drawn_from_stream(itertools.repeat((torch.zeros(1), 0)), 10)


@pytest.mark.parametrize("classes", [2, 10, 1000])
def test_data_in_random_order_gives_its_first_images(classes):
    generator = torch.Generator().manual_seed(0)
    for count in (1, 8, 100, 1000):
        labels = torch.multinomial(
            1 / torch.arange(1, classes + 1), 3000, True, generator=generator
        )
        assert torch.equal(representative(labels, count), torch.arange(count))
