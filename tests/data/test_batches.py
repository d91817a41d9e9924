import multiprocessing

import pytest
import torch
from lightning import Trainer
from torch.nn import functional
from torchvision.transforms import v2

from sdf_at import InputError
from sdf_at.data import ImageData, IndexedBatch
from sdf_at.data.augmentation import crop_and_flip
from sdf_at.data.batches import EvaluationBatches, Share, TrainingBatches
from sdf_at.data.image_set import ImageSet
from sdf_at.data.rand_augment import rand_augment
from sdf_at.training import AdversarialTraining, Phase
from tests.data.readers.test_reading import all_different, make_folders
from tests.helpers import linear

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


@pytest.mark.parametrize(
    ("magnitude", "shape", "is_float"),
    [
        (7, (3, 32, 32), False),
        (30, (1, 9, 14), False),
        (19, (3, 2, 5), False),
        (9, (3, 8, 6), True),
    ],
)
def test_rand_augment_gives_each_image_what_torchvision_would(magnitude, shape, is_float):
    images = torch.randint(30, 220, (200, *shape), dtype=torch.uint8)
    images[::10] = 77
    images, seeds = images / 255 if is_float else images, torch.randint(2**32, (200,))
    alone = []
    for image, seed in zip(images, seeds.tolist(), strict=True):
        torch.default_generator.manual_seed(seed)
        alone.append(v2.RandAugment(magnitude=magnitude)(image))
    differs = (rand_augment(images, seeds, magnitude).float() - torch.stack(alone)).abs() > 1e-6
    # In floats, a last bit can fall on either side of the next operation's threshold.
    assert differs.flatten(1).any(1).sum() <= (3 if is_float else 0)


def test_workers_stay_through_a_fit_and_batches_know_their_indices(tmp_path):
    class Noting(AdversarialTraining):
        def on_train_batch_start(self, batch, batch_idx):
            assert isinstance(batch, IndexedBatch)
            dataset = self.trainer.train_dataloader.dataset
            assert torch.equal(dataset.batch(batch.indices)[1], batch[1])
            workers.append({child.pid for child in multiprocessing.active_children()} - before)

    before, workers = {child.pid for child in multiprocessing.active_children()}, []
    root = str(all_different(make_folders(tmp_path, count=5)))
    data = ImageData(root=root, batch_size=3, image_size=8, workers=1, random_resized_crop=True)
    module = Noting(linear(192, 2), clean=Phase(3, 0.1), adversarial=Phase(0, 0.1))
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    Trainer(accelerator="cpu", precision="bf16-mixed", max_epochs=3, **quiet).fit(module, data)
    assert len(workers) >= 6 and len(workers[0]) == 1 and all(one == workers[0] for one in workers)
    assert {child.pid for child in multiprocessing.active_children()} <= before


def test_balanced_batches_draw_each_class_evenly_on_any_number_of_processes():
    labels = torch.tensor([0] * 1900 + [2] * 100)[torch.randperm(2000)]
    images = ImageSet(torch.rand(2000, 1, 2, 2), labels, torch.arange(2000).flip(0))

    def drawn(processes):
        loaders = [
            TrainingBatches(images, 50, 1, share, 0, False, lambda: 0, balance=True)
            for share in shares(processes)
        ]
        batches = [batch for step in zip(*loaders, strict=True) for batch in step]
        return torch.cat([one[1] for one in batches]), torch.cat([one.indices for one in batches])

    classes, indices = drawn(1)
    assert len(classes) == 2000 and (classes == 2).float().mean() == pytest.approx(0.5, abs=0.04)
    assert len(indices[classes == 2].unique()) == 100 and torch.equal(drawn(2)[1], indices)
