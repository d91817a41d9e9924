import pytest
import torch
from torch.nn import functional

from sdf_at import InputError
from sdf_at.data import ImageData
from sdf_at.data.augmentation import crop_and_flip
from sdf_at.data.batches import EvaluationBatches, Share, TrainingBatches
from sdf_at.data.image_set import ImageSet
from tests.data.readers.test_reading import make_folders

IMAGES = ImageSet(torch.rand(21, 3, 5, 6), torch.arange(21), torch.arange(21))


def shares(processes):
    return [Share(rank, processes, torch.device("cpu"), 0) for rank in range(processes)]


def test_crop_and_flip():
    images = torch.rand(2, 3, 5, 6)
    padded = functional.pad(images, (2, 2, 2, 2))
    result = crop_and_flip(images, torch.tensor([[0, 3, 0], [4, 1, 1]]), 2)
    assert torch.equal(result[0], padded[0, :, 0:5, 3:9])
    assert torch.equal(result[1], padded[1, :, 4:9, 1:7].flip(2))


def epoch(processes, accumulation, seed=0):
    loaders = [
        TrainingBatches(IMAGES, 8, accumulation, s, 2, True, lambda: seed)
        for s in shares(processes)
    ]
    return torch.cat([images for step in zip(*loaders, strict=True) for images, _ in step])


@pytest.mark.parametrize(("processes", "accumulation"), [(2, 1), (8, 1), (1, 4), (2, 2)])
def test_a_batch_is_the_same_however_it_is_shared(processes, accumulation):
    assert torch.equal(epoch(processes, accumulation), epoch(1, 1))
    assert not torch.equal(epoch(processes, accumulation, seed=1), epoch(1, 1))


def test_evaluation_counts_each_image_once():
    loaders = [EvaluationBatches(IMAGES, 4, share) for share in shares(3)]
    assert {len(loader) for loader in loaders} == {6}
    assert sorted(torch.cat([y for loader in loaders for _, y in loader]).tolist()) == list(
        range(21)
    )


def test_validation_is_the_end_of_the_training_set(shared):
    sets = ImageData(root=str(shared / "data" / "cifar10"))._sets
    assert torch.equal(sets["train"].rows, torch.arange(45_000))
    assert torch.equal(sets["validation"].rows, torch.arange(45_000, 50_000))


def test_large_sets_are_streamed_by_workers(tmp_path, monkeypatch):
    def loader():
        torch.manual_seed(0)
        data = ImageData(root=str(tmp_path), batch_size=3, validation=1, workers=1)
        data.setup("fit")
        return data.train_dataloader()

    make_folders(tmp_path, count=5)
    in_memory = list(loader())
    monkeypatch.setattr(ImageSet, "fits_in_memory", False)
    streamed = loader()
    assert not isinstance(streamed.dataset.pixels, torch.Tensor)
    torch.testing.assert_close(list(streamed), in_memory, rtol=0, atol=0)
    for index in (1, 2):
        (tmp_path / "train" / "cat" / f"{index}.png").write_text("spoilt since")
    with pytest.raises(InputError, match=r"^\S+cat/[12].png is not a readable image"):
        list(streamed)
