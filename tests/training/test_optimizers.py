"""Optimisers, schedulers, labels, monitors and checkpoints, in a user's own Trainer."""

import itertools
from functools import partial

import pytest
import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import (
    EarlyStopping,
    EMAWeightAveraging,
    LearningRateMonitor,
    ModelCheckpoint,
    StochasticWeightAveraging,
)
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.nn import functional
from torch.optim import AdamW
from torch.optim.lr_scheduler import OneCycleLR, ReduceLROnPlateau, StepLR
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from sdf_at import InputError
from sdf_at.experiment.callbacks import AverageWeights, ExactResume
from sdf_at.models import WideResNet, load_model
from sdf_at.training import (
    DDN,
    PGD,
    AdversarialTraining,
    CrossEntropy,
    Hat,
    Mart,
    Muon,
    Phase,
    SuperDeepFool,
    Trades,
)
from sdf_at.training.callbacks import MinimumNormCallback
from sdf_at.training.metrics import count_before_padding
from sdf_at.training.muon import orthogonalized
from tests.helpers import linear, same_weights, small_cnn

IMAGES = torch.rand(16, 1, 8, 8, generator=torch.Generator().manual_seed(0))
LABELS = torch.arange(16) % 5
ROBUST = "val/l2/robust_accuracy"


class Watch(Callback):
    """Notes each step's rate."""

    def __init__(self):
        self.rates = []

    def on_before_optimizer_step(self, trainer, pl_module, optimizer):
        self.rates.append(optimizer.param_groups[0]["lr"])


def module(kind=AdversarialTraining, **options):
    defaults = {"clean": Phase(2, 0.1), "adversarial": Phase(2, 0.01)}
    defaults |= {"network": linear(64, 5), "adversary": SuperDeepFool(budget=1)}
    return kind(**defaults | options)


def fit(trained, *callbacks, labels=LABELS, ckpt_path=None, **options):
    """Four epochs of two steps. Returns the rates."""
    data, watch = TensorDataset(IMAGES, labels), Watch()
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    quiet["enable_checkpointing"] = any(isinstance(one, ModelCheckpoint) for one in callbacks)
    callbacks = [watch, ExactResume(0), *callbacks]
    trainer = Trainer(accelerator="cpu", callbacks=callbacks, **quiet | options)
    loaders = DataLoader(data, 8, shuffle=True), DataLoader(data, 16)
    trainer.fit(trained, *loaders, ckpt_path=ckpt_path)
    return watch.rates


def each_epoch(folder):
    return ModelCheckpoint(folder, "{epoch}", save_top_k=-1)


class OwnScheduler(AdversarialTraining):
    def configure_optimizers(self):
        optimizer = AdamW(self.parameters(), 1e-3)
        return [optimizer], [StepLR(optimizer, 1, 0.5)]


class OwnPlateau(AdversarialTraining):
    def configure_optimizers(self):
        optimizer = AdamW(self.parameters(), 1e-3)
        never_better = ReduceLROnPlateau(optimizer, factor=0.5, patience=0, threshold=1.0)
        scheduler = {"scheduler": never_better, "monitor": "val/loss"}
        return {"optimizer": optimizer, "lr_scheduler": scheduler}


class OwnOptimizer(AdversarialTraining):
    def configure_optimizers(self):
        return AdamW(self.parameters(), 1e-3)


class OwnHooks(AdversarialTraining):
    """Overrides hooks without calling ours, and leaves the rate to the phases."""

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.0)

    def setup(self, stage):
        pass

    def on_fit_start(self):
        pass


NEVER_BETTER = partial(ReduceLROnPlateau, factor=0.5, patience=0, threshold=1.0)


@pytest.mark.parametrize(
    ("options", "rates"),
    [
        ({"kind": OwnScheduler}, [1e-3, 5e-4, 2.5e-4, 1.25e-4]),
        ({"kind": OwnPlateau}, [1e-3, 5e-4, 2.5e-4, 1.25e-4]),
        ({"kind": OwnOptimizer}, [1e-3] * 4),
        ({"kind": OwnHooks}, [0.1, 0.1, 0.01, 0.01]),
        ({"optimizer": AdamW}, [0.1, 0.1, 0.01, 0.01]),
        ({"optimizer": Muon, "network": None}, [0.1, 0.1, 0.01, 0.01]),
        ({"scheduler": partial(StepLR, step_size=1, gamma=0.5)}, [0.1, 0.05, 0.01, 0.005]),
        ({"scheduler": NEVER_BETTER}, [0.1, 0.05, 0.01, 0.005]),
        ({"scheduler": partial(OneCycleLR, max_lr=0.1, total_steps=4), "optimizer": AdamW}, None),
    ],
)
def test_who_sets_the_rate_and_that_a_resume_agrees(options, rates, tmp_path):
    def build():
        network = {"network": small_cnn()} if "network" in options else {}
        return module(**options | network, scheduler_interval="epoch" if rates else "step")

    seen = fit(whole := build(), each_epoch(tmp_path), max_epochs=4)
    if rates:
        assert seen[::2] == seen[1::2] == pytest.approx(rates)
    else:
        assert seen[:4] == seen[4:] and len(set(seen)) == 4
    for epoch in (0, 2):
        later = fit(resumed := build(), ckpt_path=tmp_path / f"epoch={epoch}.ckpt", max_epochs=4)
        assert later == seen[2 * epoch + 2 :]
        assert same_weights(resumed.state_dict(), whole.state_dict())


def test_the_learning_rate_monitor_sees_the_rate_in_use(tmp_path):
    monitor, trained = LearningRateMonitor("step"), module(clean=Phase(2, 0.1, "cosine"))
    rates = fit(trained, monitor, logger=CSVLogger(tmp_path), log_every_n_steps=1)
    assert monitor.lrs["lr-SGD"] == rates and len(set(rates)) == 5


def test_a_callback_s_scheduler_takes_over():
    averaging = StochasticWeightAveraging(0.003, swa_epoch_start=3, annealing_epochs=1)
    assert fit(module(), averaging, max_epochs=4)[::2] == pytest.approx([0.1, 0.1, 0.01, 0.003])


def test_the_newest_settings_stand_after_a_resume(tmp_path):
    fit(module(), each_epoch(tmp_path))
    fit(changed := module(weight_decay=0.25), ckpt_path=tmp_path / "epoch=1.ckpt")
    assert changed.trainer.optimizers[0].param_groups[0]["weight_decay"] == 0.25
    with pytest.warns(match="optimiser has changed"):
        fit(changed := module(optimizer=AdamW), ckpt_path=tmp_path / "epoch=1.ckpt")
    assert next(iter(changed.trainer.optimizers[0].state.values()))["step"] == 4


def test_the_module_s_settings_reach_any_optimiser():
    network = nn.Sequential(nn.Conv2d(1, 2, 1), nn.BatchNorm2d(2), nn.LayerNorm(8))
    options = {"network": network, "weight_decay": 0.05, "decay_norm_layers": False}
    groups = module(optimizer=AdamW, **options).configure_optimizers().param_groups
    assert [(len(one["params"]), one["weight_decay"]) for one in groups] == [(2, 0.05), (4, 0)]
    assert module(nesterov=True).configure_optimizers().param_groups[0]["nesterov"]
    with pytest.raises(InputError, match=r"lr is 0\.003"):
        module(optimizer=lambda weights: AdamW(weights, 3e-3)).configure_optimizers()
    with pytest.raises(InputError, match="nesterov"):
        module(optimizer=AdamW, nesterov=True).configure_optimizers()
    with pytest.raises(InputError, match=r"sdf_at\.training\.Muon takes convolutions"):
        module(optimizer=torch.optim.Muon, network=network).configure_optimizers()


@pytest.mark.parametrize("shape", [(6, 20), (20, 6)])
def test_newton_schulz_keeps_singular_vectors_and_evens_out_the_values(shape):
    left, values, right = torch.linalg.svd(matrix := torch.randn(shape), full_matrices=False)
    values = values / values.norm()
    for _ in range(3):
        values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
    torch.testing.assert_close(orthogonalized(matrix, 3), left * values @ right, atol=1e-4, rtol=0)
    assert values.min() > 0.6 and values.max() < 1.25


def test_muon_rescales_filters_and_takes_sgd_steps_on_the_rest():
    layer = nn.Conv2d(3, 4, 3).to(memory_format=torch.channels_last)
    twin, filters = nn.Parameter(layer.bias.detach().clone()), layer.weight.detach().clone()
    muon = Muon(layer.parameters(), 0.1, weight_decay=0.1, other_rate=2)
    sgd = torch.optim.SGD([twin], 0.2, 0.8, weight_decay=0.1, nesterov=True)
    layer.weight.grad = gradient = torch.randn_like(filters)
    for _ in range(2):
        layer.bias.grad = twin.grad = torch.randn(4)
        muon.step(), sgd.step()
        step = orthogonalized(gradient.flatten(1), 3).view(4, 3, 3, 3)
        filters = 2 * filters / filters.norm() - 0.1 * step
    torch.testing.assert_close([layer.bias, layer.weight], [twin, filters])


@pytest.mark.parametrize(
    ("adversary", "objective"),
    [
        (SuperDeepFool(), CrossEntropy),
        (SuperDeepFool(2), Hat),
        (PGD(steps=2), Mart),
        (DDN(2), Trades),
    ],
)
def test_soft_and_smoothed_labels(adversary, objective):
    def weights(labels, smoothing=0.0):
        trained = module(adversary=adversary, objective=objective(), label_smoothing=smoothing)
        fit(trained, MinimumNormCallback(2, budget=2), labels=labels)
        return trained.model.network[1].weight

    one_hot = functional.one_hot(LABELS).float()
    torch.testing.assert_close(weights(one_hot), hard := weights(LABELS))
    torch.testing.assert_close(weights(0.8 * one_hot + 0.04), smooth := weights(LABELS, 0.2))
    assert (smooth - hard).abs().max() > 1e-3


@pytest.mark.parametrize(
    ("labels", "words"),
    [(torch.ones(16, 5), "sums to 1"), (torch.ones(16, 4) / 4, "a column for each class"),
     (LABELS + 0.5, "not fractions"), (LABELS + 5, "classes 0 to 4")],
)  # fmt: skip
def test_bad_labels(labels, words):
    with pytest.raises(InputError, match=words):
        fit(module(), labels=labels, num_sanity_val_steps=0)


@pytest.mark.parametrize(("key", "epochs"), [(ROBUST, [1, 3]), ("adversary/mean_norm", [2, 3])])
def test_monitors_act_only_in_epochs_that_log_their_key(key, epochs, tmp_path):
    keeper = ModelCheckpoint(tmp_path, "{epoch}", key, save_top_k=4)
    stopping = EarlyStopping(key, min_delta=100, patience=2, strict=False)

    class Unchanged(Callback):
        def on_train_batch_start(self, *_):
            assert keeper.save_top_k == 4

    fit(module(), MinimumNormCallback(4, budget=2), keeper, stopping, Unchanged())
    assert sorted(path.stem for path in tmp_path.iterdir()) == [f"epoch={n}" for n in epochs]
    assert stopping.wait_count == 1


def test_a_strict_monitor_gets_a_measurement_in_every_epoch():
    stopping = EarlyStopping(ROBUST, min_delta=100, patience=9)
    fit(module(), MinimumNormCallback(4, budget=2), stopping)
    assert stopping.wait_count == 3


@pytest.mark.parametrize("factory", [partial(AdamW, lr=3e-3), lambda groups: AdamW(groups, 3e-3)])
def test_an_optimiser_s_own_rate_wins_over_the_default_phases(factory):
    trained = AdversarialTraining(linear(64, 5), optimizer=factory)
    assert fit(trained, max_epochs=1) == [3e-3] * 2 and trained.adversarial.learning_rate == 3e-3


class LayerWise(AdversarialTraining):
    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        first = optimizer.param_groups[0]
        optimizer.add_param_group({"params": [first["params"].pop()], "lr": first["lr"] / 10})
        return optimizer


@pytest.mark.parametrize("scheduler", [None, partial(StepLR, step_size=1, gamma=0.5)])
def test_the_schedule_keeps_the_ratios_between_groups(scheduler, tmp_path):
    def build():
        return module(LayerWise, adversarial=Phase(2, 0.01, "cosine"), scheduler=scheduler)

    fit(whole := build(), each_epoch(tmp_path))
    fit(resumed := build(), ckpt_path=tmp_path / "epoch=2.ckpt")
    first, second = (group["lr"] for group in resumed.trainer.optimizers[0].param_groups)
    assert 0 < first < 0.01 and second == pytest.approx(first / 10)
    assert same_weights(resumed.state_dict(), whole.state_dict())
    assert isinstance(whole.lr_schedulers(), torch.optim.lr_scheduler.LRScheduler)


def test_a_short_stream_is_counted_for_its_schedule_and_a_long_one_needs_a_length():
    rates = []

    def fit_stream(clean, **options):
        trained = module(clean=clean, adversarial=Phase(0, 0))
        trained.on_before_optimizer_step = lambda one: rates.append(one.param_groups[0]["lr"])
        batches = DataLoader(Stream(), 8)
        Trainer(barebones=True, accelerator="cpu", **options).fit(trained, batches)
        return trained.global_step

    class Stream(torch.utils.data.IterableDataset):
        def __iter__(self):
            return zip(IMAGES, LABELS, strict=True)

    warming = Phase(2, 0.1, warmup=0.5)
    assert fit_stream(Phase(2, 0.1)) == fit_stream(warming, limit_train_batches=2) == 4
    assert fit_stream(warming) == 4
    assert rates[-4:] == rates[-8:-4] == pytest.approx([0.025, 0.075, 0.1, 0.1])
    Stream.__iter__ = lambda _: itertools.cycle(zip(IMAGES, LABELS, strict=True))
    with pytest.raises(InputError, match="limit_train_batches"):
        fit_stream(warming)


def test_a_mistyped_monitor_is_not_awaited_for_ever():
    with pytest.raises(RuntimeError, match="robust_acuracy"):
        fit(module(), MinimumNormCallback(4, budget=2), EarlyStopping("val/l2/robust_acuracy"))


def test_stopping_in_the_clean_phase_is_said():
    with pytest.warns(match="adversarial training never ran"):
        fit(module(), EarlyStopping("val/loss", min_delta=100, patience=1))


def test_load_from_checkpoint(tmp_path, tiny_run):
    options = {"adversary": PGD(0.3, 2), "objective": Hat(gamma=0.25), "mean": [0.3], "std": [0.5]}
    options |= {"network": WideResNet(10, 1, classes=5, channels=1), "label_smoothing": 0.1}
    fit(saved := module(optimizer=partial(AdamW, eps=0.5), **options), each_epoch(tmp_path))
    loaded = AdversarialTraining.load_from_checkpoint(tmp_path / "epoch=3.ckpt", awp=0.01)
    assert torch.equal(loaded.eval()(IMAGES), saved.eval()(IMAGES))
    assert (loaded.adversary.epsilon, loaded.objective.gamma, loaded.awp) == (0.3, 0.25, 0.01)
    assert (loaded.clean, loaded.label_smoothing) == (saved.clean, 0.1)
    assert loaded.configure_optimizers().defaults["eps"] == 0.5

    of_run = OwnOptimizer.load_from_checkpoint(tiny_run / "last.ckpt", map_location="cpu").eval()
    assert torch.equal(of_run(IMAGES), load_model(tiny_run)(IMAGES))
    assert (type(of_run), of_run.adversary.budget, of_run.adversary.cap) == (OwnOptimizer, 2, 0.2)


def test_a_checkpoint_s_classes_are_never_imported(tmp_path):
    fit(saved := module(), each_epoch(tmp_path))
    content = torch.load(path := tmp_path / "epoch=3.ckpt")
    content["sdf_at"]["arguments"]["adversary"]["class_path"] = "never_imported.Adversary"
    torch.save(content, path)
    load = partial(AdversarialTraining.load_from_checkpoint, path, network=linear(64, 5, seed=1))
    with pytest.raises(InputError, match=r"never_imported\.Adversary"):
        load()
    loaded = load(adversary=PGD())
    assert torch.equal(loaded(IMAGES), saved(IMAGES))


def test_a_sampler_s_repeats_are_not_scored():
    scored = []
    for rank in range(3):
        loader = DataLoader(range(7), 2, sampler=DistributedSampler(range(7), 3, rank, False))
        for index, batch in enumerate(loader):
            scored += batch[: count_before_padding(loader, 0, index)].tolist()
    assert sorted(scored) == list(range(7))


def test_several_validation_loaders():
    loaders = [DataLoader(TensorDataset(IMAGES, labels), 8) for labels in (LABELS, 0 * LABELS)]
    logged = Trainer(accelerator="cpu", logger=False).validate(trained := module(), loaders)
    figures, predicted = logged[0] | logged[1], trained(IMAGES).argmax(1)
    assert figures["val/accuracy"] == (predicted == LABELS).float().mean()
    assert figures["val/accuracy/dataloader_idx_1"] == (predicted == 0).float().mean()


def test_once_it_is_warm_the_weight_average_is_lightning_s():
    fit(ours := module(network=small_cnn()), AverageWeights(0.2))
    fit(theirs := module(network=small_cnn()), EMAWeightAveraging(decay=0.2))
    torch.testing.assert_close([*ours.parameters()], [*theirs.parameters()])
