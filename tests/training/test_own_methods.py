"""A researcher's own adversary, objective, model and loaders."""

import importlib
import sys

import numpy as np
import pytest
import torch
from lightning import Callback, LightningDataModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler, TensorDataset

from sdf_at import InputError
from sdf_at.cli import main
from sdf_at.training import AdversarialTraining, Adversary, CrossEntropy, Phase, SuperDeepFool
from sdf_at.training.callbacks import MinimumNormCallback
from tests.helpers import ROOT, classify, linear, same_weights, series, small_cnn, train, weights_of
from tests.processes import results_of_two_ranks

IMAGES = torch.rand(24, 1, 8, 8, generator=torch.Generator().manual_seed(0))
LABELS = classify(linear(64, 5), IMAGES)
DATA = TensorDataset(IMAGES, LABELS)
EXAMPLES = {"fgsm_pgi": "FgsmPgi", "radius_per_image": "RadiusPerImage"}


class Watching(Adversary):
    def __init__(self):
        super().__init__()
        self.seen, self.progress = [], []

    def perturb(self, model, images, labels):
        assert torch.equal(IMAGES[self.context.indices], images)
        self.seen += self.context.indices.tolist()
        self.progress.append(self.context.progress)
        self.context.log("mine", 3.0)
        return torch.zeros_like(images)


def fit(*data, callbacks=(), ckpt_path=None, network=None, clean=1, **parts):
    parts = {"adversary": SuperDeepFool(2), "adversarial": Phase(2, 0.1)} | parts
    module = AdversarialTraining(network or linear(64, 5), clean=Phase(clean, 0.1), **parts)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    saves = any(isinstance(one, ModelCheckpoint) for one in callbacks)
    trainer = Trainer(
        accelerator="cpu", callbacks=[*callbacks], enable_checkpointing=saves, **quiet
    )
    trainer.fit(module, *data, ckpt_path=ckpt_path)
    return module


class Stream(IterableDataset):
    def __init__(self, parts):
        self.parts = parts

    def __iter__(self):
        return (item[: self.parts] for item in zip(IMAGES, LABELS, range(24), strict=True))


@pytest.mark.parametrize(
    "loader",
    [
        DataLoader(DATA, 6, shuffle=True),
        DataLoader(DATA, 6, shuffle=True, num_workers=1, persistent_workers=True),
        DataLoader(TensorDataset(IMAGES, LABELS, LABELS % 2), 6, shuffle=True),  # A group's label.
        DataLoader(Stream(3), 6),
    ],
)
@pytest.mark.parametrize("clean", [0, 1])
def test_the_context_gives_indices_progress_and_a_log(loader, clean):
    sampler = loader.batch_sampler

    class Unchanged(Callback):
        def on_train_batch_start(self, *_):
            assert loader.batch_sampler is sampler

    module = fit(loader, adversary=Watching(), clean=clean, callbacks=[Unchanged()])
    assert sorted(module.adversary.seen) == sorted(2 * [*range(24)])
    assert module.trainer.callback_metrics["train/mine"] == 3
    if not isinstance(loader.dataset, Stream):
        assert module.adversary.progress == [step / 8 for step in range(8)]


def test_a_loader_with_no_indices_says_so():
    with pytest.raises(InputError, match="map-style Dataset"):
        fit(DataLoader(Stream(2), 6), adversary=Watching())


class Stateful(Adversary):
    def __init__(self, size=0.1):
        super().__init__()
        self.scale, self.calls, self.noise = 2 * size, 0, torch.Generator().manual_seed(1)
        self.sizes, self.history = np.random.default_rng(0), {"sums": np.zeros(1)}

    def perturb(self, model, images, labels):
        self.calls += 1
        self.history["sums"] += self.sizes.random()
        size = self.scale / self.calls * float(self.history["sums"][0])
        return size * torch.randn(images.shape, generator=self.noise)


class Annealed(CrossEntropy):
    weight = 1.0

    def forward(self, *inputs):
        self.weight *= 0.9
        loss, logits = super().forward(*inputs)
        return self.weight * loss, logits


def test_attributes_outlive_a_resume_and_settings_can_change(tmp_path):
    def run(size=0.1, **options):
        return fit(DataLoader(DATA, 6), adversary=Stateful(size), objective=Annealed(), **options)

    whole = run(callbacks=[ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)])
    with pytest.warns(match="ModelCheckpoint"):
        assert same_weights(
            run(ckpt_path=tmp_path / "epoch=1.ckpt").state_dict(), whole.state_dict()
        )
        assert run(0.5, ckpt_path=tmp_path / "epoch=1.ckpt").adversary.scale == 1


class ComparesLabels(CrossEntropy):
    def forward(self, model, images, examples, labels):
        loss, logits = super().forward(model, images, examples, labels)
        return loss * (logits.argmax(1) == labels).float().mean(), logits


def test_an_objective_that_needs_classes_is_told_how_to_get_them():
    fit(DataLoader(DATA, 6), objective=ComparesLabels())
    with pytest.raises(InputError, match=r"labels\.argmax\(1\)"):
        fit(DataLoader(DATA, 6), objective=ComparesLabels(), label_smoothing=0.1)


def test_a_last_batch_of_one_is_refused_at_the_start_where_batch_norm_cannot_take_it():
    network = nn.Sequential(linear(64, 5), nn.BatchNorm1d(5))
    with pytest.raises(InputError, match="drop_last"):
        fit(DataLoader(DATA, 23), network=network)
    assert network[1].num_batches_tracked == 0
    fit(DataLoader(DATA, 23, drop_last=True), network=network)
    fit(DataLoader(DATA, 23), network=small_cnn())


def _flags(name):
    sys.path.append(str(ROOT / "docs/examples"))
    return f"--model.adversary={name}.{EXAMPLES[name]}", "--model.ramp=0.7"


def _whole_and_resumed(name, folder, *flags):
    train(folder / "whole", *_flags(name), *flags)
    train(folder / "cut", *_flags(name), *flags, "--trainer.max_epochs=3")
    assert main(["train", "--resume", str(folder / "cut"), "--trainer.max_epochs=4"]) == 0


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_examples_train_and_resume_bit_for_bit(name, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    _whole_and_resumed(name, tmp_path)
    assert same_weights(weights_of(tmp_path / "whole"), weights_of(tmp_path / "cut"))
    logged = series(tmp_path / "whole", "train/radius" if "radius" in name else "train/start_size")
    assert len({value for _, value in logged}) == 2
    source = importlib.import_module(name).__file__
    assert len((ROOT / source).read_text().splitlines()) < 60


class EachRankItsOwn(Stateful):
    def perturb(self, model, images, labels):
        self.total = getattr(self, "total", 0) + self.context.indices.sum() / 1000
        everyone = self.context.gather(self.context.indices)
        assert (
            len(everyone.unique()) == 2 * len(images) and everyone.max() < self.context.dataset_size
        )
        return self.total.sin() * super().perturb(model, images, labels)


def test_each_process_gets_its_own_state_back(tmp_path):
    flags = [f"--model.adversary={__name__}.EachRankItsOwn", "--trainer.devices=2"]
    results_of_two_ranks(train, tmp_path / "whole", *flags)
    results_of_two_ranks(train, tmp_path / "cut", *flags, "--trainer.max_epochs=3")
    results_of_two_ranks(main, ["train", f"--resume={tmp_path}/cut", "--trainer.max_epochs=4"])
    assert same_weights(weights_of(tmp_path / "whole"), weights_of(tmp_path / "cut"))


class Folding(nn.Linear):
    """As in LoRA, eval mode does more than set a flag."""

    folded, bypassed = False, 0

    def train(self, mode=True):
        self.folded = not mode
        return super().train(mode)

    def forward(self, features):
        self.bypassed += self.training and self.folded
        return super().forward(features)


def test_modes_are_restored_through_train_after_attacks_and_validation():
    network = nn.Sequential(nn.Flatten(), Folding(64, 5))
    fit(DataLoader(DATA, 6), DataLoader(DATA, 6), network=network, clean=2)
    assert network[1].bypassed == 0


@pytest.mark.parametrize(
    "freeze", [lambda part: part.eval(), lambda part: part.requires_grad_(False).eval()]
)
def test_a_frozen_part_stays_frozen_and_the_rest_trains(freeze):
    frozen, trained = nn.BatchNorm2d(1), small_cnn()
    network = nn.Sequential(freeze(frozen), trained.eval())
    module = AdversarialTraining(
        network, SuperDeepFool(2), clean=Phase(1, 0.1), adversarial=Phase(1, 0.1)
    )
    before = int(trained[1].num_batches_tracked)
    Trainer(barebones=True, accelerator="cpu").fit(
        module.eval(), DataLoader(DATA, 6), DataLoader(DATA, 6)
    )
    assert (frozen.num_batches_tracked, trained[1].num_batches_tracked - before) == (0, 8)


class Hooked(LightningDataModule):
    """Only the sampler, the collate function and the hook together give the model's own labels."""

    def val_dataloader(self):
        labels = torch.cat([LABELS[:12] + 1, LABELS[12:]]) % 5
        data = TensorDataset(255 * IMAGES, labels + 1)

        def collate(items):
            return torch.stack([x for x, _ in items]), torch.stack([y - 1 for _, y in items])

        return DataLoader(data, 5, sampler=SubsetRandomSampler(range(12, 24)), collate_fn=collate)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0] / 255, batch[1]


def test_measurements_see_what_the_validation_step_sees():
    trainer = Trainer(logger=False, accelerator="cpu", callbacks=[MinimumNormCallback(epsilon=0)])
    (logged,) = trainer.validate(AdversarialTraining(linear(64, 5)), Hooked())
    assert (
        logged["val/l2/samples"] == 12
        and logged["val/l2/robust_accuracy"] == logged["val/accuracy"] == 1
    )


def test_robust_above_clean_is_an_alarm():
    class Misscoring(AdversarialTraining):
        def validation_step(self, batch, index):
            super().validation_step((batch[0], (batch[1] + 1) % 5), index)

    trainer = Trainer(logger=False, accelerator="cpu", callbacks=[MinimumNormCallback(epsilon=0)])
    with pytest.warns(match="above the clean accuracy of 0.0%"):
        trainer.validate(Misscoring(linear(64, 5)), DataLoader(DATA, 6))


def test_further_arguments_reach_the_network():
    class Scaled(torch.nn.Flatten):
        def forward(self, images, scale=1):
            return scale * super().forward(images)

    model, images = AdversarialTraining(Scaled(), mean=[0.5], std=[2]).model, torch.rand(2, 1, 2, 2)
    torch.testing.assert_close(model(images, scale=4), 2 * images.flatten(1) - 1)
