"""The recipe that chooses from the data, the ramp, adaptive steps, and a ruined model."""

import json
from unittest import mock

import numpy as np
import pytest
import torch
import yaml
from lightning import Callback
from PIL import Image, ImageDraw
from sklearn.datasets import load_digits, load_sample_images
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import subjects
from sdf_at import ThreatModel
from sdf_at.cli import main
from sdf_at.experiment.autoconfig import are_drawn, keep_their_class_when_flipped, radius_warnings
from sdf_at.models import Classifier, Timm, load_model, read_pickled, write_safetensors
from sdf_at.report import read_results
from sdf_at.training import NoisyFGSM, OnePass, SuperDeepFool
from sdf_at.training.adversaries import Examples
from sdf_at.training.context import Attack
from sdf_at.training.curriculum import AdaptiveSteps, Curriculum
from tests.experiment.collapsing import ONE_STEP, PARTS
from tests.helpers import (
    CrashError,
    Function,
    classify,
    linear,
    resume,
    same_weights,
    series,
    train,
    weights_of,
)
from tests.processes import results_of_two_ranks

QUICK = ["--data.dataset=digits", "--wandb.mode=disabled", "--trainer.accelerator=cpu"]
QUICK += ["--callbacks.minimum_norm.samples=8", "--callbacks.autoattack_linf.samples=0"]
QUICK += ["--callbacks.autoattack_l2.samples=0", "--model.adversarial.epochs=2"]


def robust(folder, *flags):
    assert main(["train", "--config=robust", *QUICK, f"--output={folder}", *map(str, flags)]) == 0
    return yaml.safe_load((folder / "config.yaml").read_text())


def test_it_needs_only_data_and_a_threat_model(tmp_path, capsys, fails):
    config = robust(tmp_path / "a", "--threat=linf:0.1", "--model.clean.epochs=1")
    out = capsys.readouterr().out
    assert "no flips" in out and "batches of 32" in out and "Expected time" in out
    assert config["model"]["network"]["init_args"]["widths"] == [32, 64]
    assert (
        config["model"]["mean"] == pytest.approx([0.305], abs=0.01) and not config["data"]["flip"]
    )
    assert read_results(tmp_path / "a").clean.accuracy > 0.85
    resume(tmp_path / "a", "--model.adversarial.epochs=3")
    tuned = robust(
        tmp_path / "b", "--threat=l2:0.5", "--finetune", tmp_path / "a", "--data.batch_size=100"
    )
    assert (tuned["data"]["batch_size"], tuned["model"]["optimizer"]["init_args"]["rescale"]) == (
        100,
        False,
    )
    assert read_results(tmp_path / "b").clean.accuracy > 0.85
    assert "--threat" in fails("train", "--config=robust", *QUICK)


def test_a_network_of_ones_own_gets_an_optimiser_that_suits_any(tmp_path):
    flags = ["--threat=l2:0.3", "--model.network=tests.releases.own_network.OwnNetwork"]
    flags += ["--model.network.width=32", "--data.flip=true", "--ckpt_path=last"]
    for _ in range(2):  # As a job that is requeued.
        config = robust(tmp_path, *flags)
    assert config["model"]["optimizer"]["class_path"].endswith("AdamW") and config["data"]["flip"]
    assert read_results(tmp_path).clean.accuracy > 0.6


def test_flips_suit_photos_but_not_digits_text_or_arrows():
    generator, photos = np.random.default_rng(0), load_sample_images().images
    corners = generator.integers(380, size=(400, 2))
    crops = [photos[n % 2][y : y + 32, x : x + 32] for n, (y, x) in enumerate(corners)]
    crops, two = torch.tensor(np.stack(crops)).permute(0, 3, 1, 2) / 255, torch.arange(400) % 2
    either_way = crops.where(torch.rand(400, 1, 1, 1) < 0.5, crops.flip(3))
    assert not are_drawn(crops) and keep_their_class_when_flipped(either_way, two)
    digits = load_digits()
    images = torch.tensor(digits.images).float()[:, None] / 16
    assert not keep_their_class_when_flipped(images, torch.tensor(digits.target))
    slopes = torch.linspace(0, 1, 32) * (2 * two - 1).view(-1, 1, 1, 1)  # The side is the class.
    assert not keep_their_class_when_flipped(0.2 * either_way + slopes, two)
    ImageDraw.Draw(page := Image.new("L", (96, 32), 255)).text((3, 9), "some words")
    assert are_drawn(torch.tensor(np.array(page))[None, None] / 255)


def test_an_absurd_radius_is_named_before_training(tmp_path, capsys):
    train(tmp_path, "--threat=linf:0.6")
    assert "linf 0.6 is too large" in capsys.readouterr().err
    digits = load_digits()
    images, labels = torch.tensor(digits.data[:256]) / 16, torch.tensor(digits.target[:256])
    assert not radius_warnings(images, labels, ThreatModel("linf", 0.2))


def test_the_ramp_raises_the_radius_evenly(tmp_path):
    adversary = json.dumps({"class_path": "PGD", "init_args": {"steps": 1}})
    flags = ["--threat=linf:0.08", "--model.adversary", adversary, "--model.adversarial.epochs=4"]
    train(tmp_path, *flags, "--model.ramp=0.5")
    lengths = [value for _, value in series(tmp_path, "adversary/mean_norm")]
    assert lengths == pytest.approx([0.025, 0.065, 0.08, 0.08], rel=1e-3)


def test_steps_rise_only_on_evidence():
    def after(*checks):
        adaptive = AdaptiveSteps(1)
        for check in checks:
            adaptive.update(*check, most=12)
        return adaptive.steps

    assert after(*[(50, 53)] * 50) == after((0, 0), (2, 3), (9, 2)) == 1
    assert after((6, 8)) == 1 < after(*[(6, 8)] * 9)
    assert after((4, 8)) == 3 and after(*[(4, 8)] * 20) == 12


@pytest.mark.parametrize("count", [1, 7])
def test_with_many_steps_pgd_takes_half_of_the_batch_from_sdf(count):
    model, images = linear(64, 5), 0.25 + torch.rand(count, 1, 8, 8) / 2
    labels, half = classify(model, images), (count + 1) // 2
    made = OnePass(cap=1.0).with_steps(12)(model, images, labels)
    by_sdf = SuperDeepFool(12, cap=1.0, overshoot=0.3)(model, images, labels)
    assert torch.allclose(made.images[:half], by_sdf.images[:half], atol=1e-3)
    assert made.norm[half:].tolist() == pytest.approx([1.0] * (count - half), abs=0.02)
    assert by_sdf.norm.mean() < 0.9


ADAPTIVE = [*ONE_STEP, "--model.adversary=NoisyFGSM", "--threat=linf:0.0625", "--model.ramp=0.3"]
ADAPTIVE += ["--model.adaptive_steps=6", "--callbacks.minimum_norm.samples=0"]


class Misleading(Callback):
    """From its step on, the network is wrong between the grid's values."""

    def __init__(self, step: int):
        self.step = step

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        if trainer.global_step == self.step:
            pl_module.model.network.ripple.fill_(20)


def misled(folder, step, *flags):
    callback = json.dumps({"class_path": f"{__name__}.Misleading", "init_args": {"step": step}})
    flags = [
        f"--model.adversary={PARTS}.ManySteps",
        "--model.ramp=0",
        "--data.batch_size=16",
        *flags,
    ]
    return train(folder, *ADAPTIVE, f"--trainer.callbacks+={callback}", *flags)


def test_a_misled_adversary_gets_steps_and_the_last_good_weights(tmp_path, capsys):
    whole = misled(tmp_path / "whole", 100)
    assert "goes on from the weights of the last check" in capsys.readouterr().out
    steps = [value for _, value in series(whole, "adversary/steps")]
    assert steps[0] == 1 and steps[-1] >= 3 and weights_of(whole)["ripple"] == 0
    resume(misled(tmp_path / "cut", 100, "--trainer.max_epochs=4"), "--trainer.max_epochs=6")
    assert same_weights(weights_of(whole), weights_of(tmp_path / "cut"))


def _steps_of_this_rank(folder):
    from sdf_at.training import curriculum

    seen, update = [], curriculum.AdaptiveSteps.update
    curriculum.AdaptiveSteps.update = lambda self, *counts: (
        update(self, *counts),
        seen.append(self.steps),
    )
    misled(folder, 100, "--trainer.devices=2")
    return seen


def test_processes_agree_on_the_steps(tmp_path):
    first, second = results_of_two_ranks(_steps_of_this_rank, tmp_path / "run")
    assert first == second and first[0] == 1 and first[-1] >= 3


class Ruin(Callback):
    def on_train_batch_end(self, trainer, pl_module, *_):
        if trainer.current_epoch >= 2:
            pl_module.model.network.linear.weight.data.zero_()


def test_a_ruined_run_says_so_first_and_keeps_its_last_good_weights(tmp_path, capsys):
    ruin = "--trainer.callbacks+=" + json.dumps({"class_path": f"{__name__}.Ruin"})
    train(
        tmp_path,
        *ONE_STEP,
        ruin,
        "--model.adversarial.epochs=9",
        "--trainer.limit_test_batches=9",
        status=3,
    )
    out = " ".join(capsys.readouterr().out.split())
    assert (
        0
        < out.index("Training failed: it has ruined")
        < out.index("--model.ramp")
        < out.index("The verdict on")
    )
    assert "commonest answer for 100%" in read_results(tmp_path).failures[0]
    epochs = [
        read_pickled(tmp_path / f"{name}.ckpt")["epoch"] for name in ("best", "last-good", "last")
    ]
    assert epochs[0] <= epochs[1] == 1 and epochs[2] == 4
    good = load_model(tmp_path / "last-good.ckpt").network.state_dict()
    assert same_weights(weights_of(tmp_path), good)
    assert same_weights(load_model(tmp_path).network.state_dict(), good)


def test_validation_sees_through_a_network_that_misleads_sdf(shared):
    from lightning import Trainer

    from sdf_at.training import AdversarialTraining
    from sdf_at.training.callbacks import MinimumNormCallback

    network = subjects.load_layers(shared / "models/mnist-five-steps.safetensors")
    data = TensorDataset(*subjects.images_at("mnist", shared / "data/mnist", torch.arange(100)))
    trainer = Trainer(logger=False, callbacks=[MinimumNormCallback()])
    with pytest.warns(match="not settled"), pytest.warns(match="misleads sdf-10"):
        (logged,) = trainer.validate(
            AdversarialTraining(network, threat="linf:0.3"), DataLoader(data, 100)
        )
    assert logged["val/linf/attack_gap"] > 0.04


def noise(folder, side, count=64):
    random = np.random.default_rng(0)
    x, y = random.integers(0, 256, (count + 8, side, side, 3), np.uint8), np.arange(count + 8) % 2
    np.savez(
        folder / "noise.npz",
        x_train=x[:count],
        y_train=y[:count],
        x_test=x[count:],
        y_test=y[count:],
    )
    return f"--data.root={folder / 'noise.npz'}"


@pytest.mark.parametrize(
    ("name", "rate", "side"), [("resnet10t", 0.01, 40), ("test_vit", 0.001, 160)]
)
def test_a_backbone_gets_a_clean_start_and_steps_that_suit_it(name, rate, side, tmp_path):
    """Its pictures are not enlarged, unless it takes only its own size."""
    network = Timm(name)
    write_safetensors(Classifier(network, network.usual_card()), tmp_path / "source")
    flags = [noise(tmp_path, 40, 12), "--threat=linf:0.01", "--model.adversarial.epochs=1"]
    flags += ["--trainer.limit_test_batches=0", "--callbacks.minimum_norm.samples=0"]
    config = robust(tmp_path / "run", *flags, "--finetune", tmp_path / "source")
    assert config["model"]["optimizer"]["class_path"].endswith("Lamb")
    assert config["model"]["adversarial"]["learning_rate"] == rate
    assert config["model"]["clean"]["epochs"] == 3
    assert load_model(tmp_path / "run").card.image_size == side
    resume(tmp_path / "run", "--model.adversarial.epochs=2")


def test_a_whole_run_that_never_becomes_robust_fails(tmp_path):
    flags = ["--config=robust", noise(tmp_path, 4), "--threat=linf:0.3", "--wandb.mode=disabled"]
    flags += [
        "--model.adversary=PGD",
        "--model.adversary.epsilon=0",
        "--model.adversary.steps=1",
        "--model.adaptive_steps=0",
    ]
    flags += ["--callbacks.autoattack_linf.samples=0"]
    assert main(["train", *flags, f"--output={tmp_path / 'whole'}"]) == 3
    assert "robust accuracy" in read_results(tmp_path / "whole").failures[0]
    assert main(["train", "--resume", str(tmp_path / "whole")]) == 3
    short = ["--model.adversarial.epochs=1", "--model.clean.epochs=1"]
    assert main(["train", *flags, *short, f"--output={tmp_path / 'short'}"]) == 0


@pytest.fixture
def chosen(monkeypatch):
    """The config that a run would train under, and its data."""

    def stop(config, asked, data, *rest):
        raise CrashError(config, data)

    def choose(*flags):
        with pytest.raises(CrashError) as stopped:
            main(["train", "--wandb.mode=disabled", *flags])
        return stopped.value.args

    monkeypatch.setattr("sdf_at.experiment.train.build_model", stop)
    return choose


def test_effort_is_split_between_width_and_epochs(chosen, tmp_path):
    flags = ["--config=robust", noise(tmp_path, 8, 400), "--threat=l2:0.5"]
    usual, more = (chosen(*flags, f"--effort={effort}")[0] for effort in (1, 16))
    widths = [one.model["network"]["init_args"]["widths"] for one in (usual, more)]
    assert widths == [[32, 64], [64, 128]] and more.epochs == 4 * usual.epochs
    assert (usual.data["rand_augment"], more.data["rand_augment"]) == (False, 8)
    narrow, data = chosen(*flags, "--effort=16", "--model.network.widths=[8, 8]")
    assert narrow.epochs == 16 * usual.epochs and data.rand_augment == 8
    short = chosen(*flags, "--effort=16", "--model.adversarial.epochs=1")[0].model
    assert (short["adversarial"]["epochs"], short["network"]["init_args"]["widths"]) == (
        1,
        [64, 128],
    )


@pytest.mark.parametrize(
    "flags",
    [
        ["--config=quickstart", "--effort=4"],
        ["--config=robust", "--effort=0"],
        ["--config=robust", "--effort=4", "--model.adversarial.epochs=3", "--model.network=LeNet"],
    ],
)
def test_an_effort_that_cannot_be_used_is_refused(flags, fails):
    usual = ["--data.dataset=digits", "--threat=l2:0.5", "--wandb.mode=disabled"]
    assert "effort" in fails("train", *flags, *usual)


def test_a_rare_class_that_is_drawn_often_gets_augmentation(chosen, tmp_path):
    flags = ["--config=robust", noise(tmp_path, 8, 400), "--threat=l2:0.5", "--data.balance=true"]
    assert not chosen(*flags)[1].rand_augment
    arrays = dict(np.load(tmp_path / "noise.npz"))
    np.savez(tmp_path / "noise.npz", **arrays | {"y_train": (np.arange(400) % 20 == 0).astype(int)})
    assert chosen(*flags)[1].rand_augment == 16


def test_a_recipe_that_builds_on_robust_keeps_its_adversary(chosen, tmp_path):
    network = Timm("resnet10t")
    write_safetensors(Classifier(network, network.usual_card()), tmp_path / "source")
    flags = [noise(tmp_path, 32), f"--finetune={tmp_path / 'source'}"]
    config = chosen("--config=finetune-timm", *flags)[0]
    assert config.model["adversary"]["class_path"].endswith("APGD")
    assert config.model["optimizer"]["class_path"].endswith("Lamb")


def test_examples_outside_the_ball_do_not_excuse_one_step():
    """Any point outside fools this model. Inside, one long step overshoots the narrow valley."""

    def logits(images):
        offset = (images - 0.5).abs().flatten(1).amax(1)
        lead = (0.01 - (offset - 0.05).abs()).where(offset < 0.101, offset)
        return torch.stack([0 * lead, lead], 1)

    model, threat = Function(logits), ThreatModel("linf", 0.1)
    images, labels = torch.full((96, 1), 0.5), torch.zeros(96).long()
    curriculum = Curriculum([threat], [NoisyFGSM(norm="linf", epsilon=0.1)], 0, 12)
    trainer = mock.Mock(world_size=1, accumulate_grad_batches=1)
    trainer.strategy.reduce = lambda counts, **_: counts
    adversary = curriculum.take_turn(trainer, 0)[1]
    outside = Examples(images + 0.2, Attack(torch.full((96,), 0.2), labels.bool()), 1, 1)
    curriculum.check_adversary(trainer, model, adversary, images, outside, labels)
    assert curriculum.tracks[0].adaptive.steps == 3


@pytest.mark.parametrize(("batch_size", "is_synced"), [(126, True), (128, False)])
def test_no_device_s_batch_norm_sees_few_images(batch_size, is_synced, monkeypatch):
    def stop(config, *rest):
        raise CrashError(config.trainer["sync_batchnorm"])

    monkeypatch.setattr("sdf_at.experiment.train.build_trainer", stop)
    flags = ["--threat=l2:0.5", "--trainer.devices=2", f"--data.batch_size={batch_size}"]
    with pytest.raises(CrashError, match=str(is_synced)):
        main(["train", "--config=robust", *QUICK, *flags])
