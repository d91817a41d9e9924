"""What a fine-tune takes from its source, from the config and from flags."""

import itertools

import pytest
import torch
import yaml

from sdf_at.cli import main
from sdf_at.models import PreActResNet18, SpeedNet, Timm, WideResNet, load_model
from tests.helpers import SABOTAGE, TINY_CONFIG, CrashError, same_weights, series, train
from tests.models.files import carded, saved


@pytest.fixture
def start(monkeypatch, capsys, tmp_path):
    """Start a run, and stop it at its first batch. Gives its model, its config and all it says."""
    folders = (tmp_path / f"run-{number}" for number in itertools.count())

    def started(*flags):
        monkeypatch.setenv("SABOTAGE", "crash 0")
        capsys.readouterr()
        with pytest.raises(CrashError):
            train(folder := next(folders), SABOTAGE, *flags)
        config = yaml.safe_load((folder / "config.yaml").read_text())
        return load_model(folder / "clean.ckpt"), config, " ".join(capsys.readouterr())

    return started


@pytest.fixture
def bare(tmp_path):
    return saved(WideResNet(10, 1, channels=1).state_dict(), tmp_path)


STATED = ["--model.mean=[0.2]", "--model.std=[0.4]"]


def test_flags_state_what_the_file_does_not(start, bare):
    model, config, said = start("--finetune", bare, *STATED, "--model.network.activation=silu")
    assert (model.card.mean, model.card.std) == ([0.2], [0.4])
    assert config["finetune_mean"] == [0.2] and model.network.init_args["activation"] == "silu"
    assert "Starting accuracy: " in said and "on 33 images" in said


@pytest.mark.parametrize(
    ("flags", "asked"), [(STATED, "activation"), (["--model.network.activation=relu"], "mean")]
)
def test_a_recipe_states_nothing_about_a_source(bare, fails, flags, asked):
    assert asked in fails("train", "--config", TINY_CONFIG, "--finetune", bare, *flags)


@pytest.mark.parametrize(
    "flags",
    [
        ["--model.mean=[0.9]"],
        ["--model.network.depth=16"],
        ["--model.network=ResNet18"],
        ["--model.network.classes=3"],
        ["--model.clean.epochs=2", "--finetune_clean_epochs=1"],
    ],
)
def test_what_cannot_be_used_is_refused(flags, tiny_run, fails):
    message = fails("train", "--config", TINY_CONFIG, "--finetune", tiny_run, *flags)
    assert flags[0].removeprefix("--").partition("=")[0] in message


def test_clean_epochs_that_are_asked_for_are_trained(tiny_run, tmp_path):
    (own := tmp_path / "own.yaml").write_text(f"finetune: {tiny_run}\nmodel.clean.epochs: 1")
    train(tmp_path / "run", "--config", own)
    assert [phase for _, phase in series(tmp_path / "run", "train/adversarial_phase")] == [0, 1, 1]


def test_a_stored_normalisation_gives_way_to_a_whole_one(start, tiny_run):
    model, _, said = start("--finetune", tiny_run, "--model.mean=[0.9]", "--model.std=[2]")
    assert (model.card.mean, model.card.std) == ([0.9], [2]) and "not used" not in said


class Lookalike(WideResNet):
    def __init__(self, classes: int = 10, channels: int = 3):
        super().__init__(10, 1, classes=classes, channels=channels)


@pytest.mark.parametrize("is_in_a_file", [False, True])
def test_a_class_that_is_named_is_used_though_the_keys_are_ours(start, bare, is_in_a_file):
    (own := bare.with_name("own.yaml")).write_text(f"model.network: {__name__}.Lookalike")
    flags = ["--config", own] if is_in_a_file else ["--model.network", f"{__name__}.Lookalike"]
    model, _, _ = start("--finetune", bare, *flags, *STATED)
    assert type(model.network) is Lookalike
    assert same_weights(model.network.state_dict(), torch.load(bare))


def test_flags_set_what_the_weights_cannot_show(start, tmp_path):
    file = saved(PreActResNet18(channels=1).state_dict(), tmp_path)
    flags = ["--model.network", "sdf_at.models.PreActResNet18", *STATED]
    flags += ["--model.network.activated_shortcut=true", "--model.network.activation=gelu"]
    model, config, _ = start("--finetune", file, *flags)
    for init_args in (model.network.init_args, config["model"]["network"]["init_args"]):
        assert (init_args["activated_shortcut"], init_args["activation"]) == (True, "gelu")


def test_a_recipe_s_activation_does_not_change_a_card_s(start, tiny_run, tmp_path):
    (tmp_path / "silu.yaml").write_text("model: {network: {init_args: {activation: silu}}}")
    model, _, _ = start("--config", tmp_path / "silu.yaml", "--finetune", tiny_run)
    assert model.card.architecture == load_model(tiny_run).card.architecture


def test_a_zoo_s_file_of_other_classes_gets_a_new_head(start, tmp_path):
    weights = Timm("test_byobnet", channels=1).network.state_dict()
    flags = ["--model.network", "sdf_at.models.Timm", "--model.network.name", "test_byobnet"]
    model, config, said = start(
        "--finetune", saved(weights, tmp_path), *flags, "--data.image_size=8"
    )
    assert "1000 classes and the data 10" in said and "the head is new" in said
    assert config["model"]["network"]["init_args"]["classes"] == 10
    assert torch.equal(next(model.parameters()), next(iter(weights.values())))


class TwoHeads(torch.nn.Module):
    def __init__(self, num_classes: int = 7):
        super().__init__()
        self.auxiliary, self.head = (torch.nn.Linear(64, num_classes) for _ in range(2))

    def forward(self, images):
        return self.head(images.flatten(1))


def test_auxiliary_heads_get_the_new_classes_too_so_that_the_run_opens(start, tmp_path):
    file = saved(TwoHeads().state_dict(), tmp_path)
    model, _, _ = start("--finetune", file, "--model.network", f"{__name__}.TwoHeads", *STATED)
    assert model.network.auxiliary.out_features == model.network.head.out_features == 10


@pytest.fixture
def shallow(tmp_path):
    network = SpeedNet([4, 4, 8], [1, 0, 1], channels=1, activation="gelu")
    network(torch.rand(4, 1, 8, 8))  # Moves the statistics.
    return carded(tmp_path, network.state_dict(), "sdf_at.models.SpeedNet", network.init_args)


def test_a_deepened_network_starts_with_its_source_s_logits(start, shallow):
    model, config, _ = start("--finetune", shallow, "--finetune_blocks=[3,1,1]")
    images = torch.rand(4, 1, 8, 8)
    assert torch.equal(model.eval()(images), load_model(shallow)(images))
    init_args = config["model"]["network"]["init_args"]
    assert init_args["blocks"] == [3, 1, 1] and model.card.architecture["init_args"] == init_args
    (rebuilt := SpeedNet(**init_args)).load_state_dict(model.network.state_dict())
    assert torch.equal(rebuilt.eval()(images), model.network(images))


@pytest.mark.parametrize(
    ("source", "blocks", "cause"),
    [
        ("shallow", "[2,2]", "has the blocks [1, 0, 1]"),
        ("shallow", "[0,5,5]", "each stage keeps at least those"),
        ("tiny_run", "[1,1,1]", "not a WideResNet"),
        (None, "[1,1,1]", "needs --finetune"),
    ],
)
def test_blocks_that_cannot_be_added_are_refused(source, blocks, cause, request, capsys):
    flags = [f"--finetune={request.getfixturevalue(source)}"] if source else []
    assert main(["train", "--config", TINY_CONFIG, *flags, f"--finetune_blocks={blocks}"]) != 0
    said = capsys.readouterr().err
    assert "finetune_blocks" in said and cause in said
