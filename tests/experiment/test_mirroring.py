import numpy as np
import pytest
import torch
import yaml
from sklearn.datasets import load_digits

from sdf_at.cli import main
from sdf_at.models import SpeedNet, load_model
from tests.helpers import TINY_CONFIG, same_weights, train, weights_of

SPEED_NET = ["--model.network=sdf_at.models.SpeedNet", "--model.network.widths=[4,8]"]
SPEED_NET += ["--model.network.blocks=[0,0]"]
MIRROR, FLIP = "--model.network.mirror=true", "--data.flip=true"
OWN_DATA = ["--data=tests.experiment.own_parts.Noise", "--data.images=40"]


@pytest.fixture(scope="module")
def mirroring(tmp_path_factory):
    return train(tmp_path_factory.mktemp("mirroring"), *SPEED_NET, MIRROR, FLIP)


def test_in_eval_mode_it_is_the_mean_of_the_two_views():
    plain, both = (SpeedNet([4, 8], [0, 1], mirror=mirror).eval() for mirror in (False, True))
    both.load_state_dict(plain.state_dict())
    images = torch.rand(3, 3, 9, 12)
    assert not torch.allclose(plain(images), plain(images.flip(3)))
    torch.testing.assert_close(both(images), (plain(images) + plain(images.flip(3))) / 2)


def test_training_and_its_adversary_see_one_view_and_the_export_both(mirroring, tmp_path):
    assert same_weights(weights_of(mirroring), weights_of(train(tmp_path, *SPEED_NET, FLIP)))
    model, images = load_model(mirroring / "model.safetensors"), torch.rand(3, 1, 8, 8)
    torch.testing.assert_close(model(images), model(images.flip(3)))


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ([FLIP], None),
        ([], "as data.flip is off"),
        (OWN_DATA, "as your DataModule may not"),
        ([*OWN_DATA, *SPEED_NET, MIRROR], None),
    ],
)
def test_a_source_keeps_mirroring_only_where_it_is_known_to_be_safe(
    mirroring, tmp_path, capsys, flags, said
):
    train(tmp_path, "--finetune", mirroring / "model.safetensors", *flags)
    output = " ".join("".join(capsys.readouterr()).split())
    assert load_model(tmp_path / "model.safetensors").network.mirror == (said is None)
    assert said in output if said else "no longer averages" not in output


def test_a_flag_turns_it_off_in_a_source(mirroring, tmp_path):
    flags = [*SPEED_NET, "--model.network.mirror=false", FLIP]
    train(tmp_path, "--finetune", mirroring / "model.safetensors", *flags)
    assert not load_model(tmp_path / "model.safetensors").network.mirror


def test_asking_for_it_without_flips_is_refused(tmp_path, capsys):
    assert main(["train", "--config", TINY_CONFIG, f"--output={tmp_path}", *SPEED_NET, MIRROR])
    assert "data.flip is off" in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize(
    ("flag", "flips"),
    [("--data.root={}", False), ("--data.dataset=digits", False), ("--data.flip=true", True)],
)
def test_a_recipe_s_flips_and_normalisation_are_not_for_digits(flag, flips, tmp_path):
    digits, root = load_digits(), tmp_path.with_name("digits.npz")
    images = (15 * digits.images[..., None]).astype(np.uint8).repeat(3, 3)
    np.savez(root, images=images, labels=digits.target)
    command = ["train", "--config=paper-small", f"--output={tmp_path}", "--data.train_samples=256"]
    command += ["--model.clean.epochs=1", "--model.adversarial.epochs=0", "--wandb.mode=disabled"]
    command += ["--trainer.limit_test_batches=0", "--trainer.limit_val_batches=0"]
    assert main([*command, "--data.dataset=digits", flag.format(root)]) == 0
    config = yaml.safe_load((tmp_path / "config.yaml").read_text())
    assert config["data"]["flip"] is flips
    assert all(abs(mean - 0.3) < 0.03 for mean in load_model(tmp_path).card.mean)
