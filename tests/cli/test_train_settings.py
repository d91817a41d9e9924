"""The help, the errors and the optimiser's keys of `sdf-at train`."""

import json
import re

import pytest
import yaml

from sdf_at._core.bundled import SHIPPED_MODELS
from sdf_at.cli import main
from sdf_at.experiment.config_files import recipes
from tests.cli.test_config import resolved

NOISE = "tests.experiment.own_parts.Noise"


def test_help_is_one_screen_that_describes_each_recipe(capsys):
    with pytest.raises(SystemExit):
        main(["train", "--help"])
    text = capsys.readouterr().out
    assert len(text.splitlines()) <= 36 and max(map(len, text.splitlines())) <= 80
    described = recipes().keys() - SHIPPED_MODELS
    assert all(re.search(rf"(?m)^  {name} +\S+ \S+", text) for name in described)
    assert ", ".join(SHIPPED_MODELS) in text and "--dry_run" in text


def test_the_rest_of_the_help_comes_on_request(capsys, fails):
    assert main(["train", "--help", "model"]) == 0
    text = capsys.readouterr().out
    assert "--model.adversarial.epochs 60\n    How long" in text and "--data." not in text
    assert main(["train", "--help", "run"]) == 0 and "--dry_run false" in capsys.readouterr().out
    assert "Did you mean trainer?" in fails("train", "--help", "trianer")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--model.adversary.budget=x", '"budget" of model.adversary .* a whole number, .* given x'),
        ("--model.adversary.budgt=3", "has no argument budgt"),
        ("--model.clean.schedule=zigzag", "one of steps, cosine"),
        ("--model.scheduler=CosineAnnealingLR", "needs a value for T_max"),
        ("--model.optimizer=Muon", "sdf_at.training.Muon"),
        ("--model.optimizer.lr=1", "needs a class"),
        ("--trainer.logger=Tensorboard", "knows no class Tensorboard"),
        ("--epochs 3", "Did you mean model.clean.epochs or model.adversarial.epochs"),
        ("--data=torch.nn.ReLU", "not a subclass of LightningDataModule"),
        (f"--data={NOISE}", "data.images.* was given nothing"),
    ],
)
def test_errors_are_in_plain_words(fails, flags, words):
    message = fails("train", "--print_config", *flags.split())
    assert re.search(words, message)
    assert not re.search(r"NestedArg|Namespace|<class|typing\.|Parser key", message)


def test_the_optimiser_s_rate_and_decay_become_the_module_s(capsys, tmp_path):
    flags = ["--model.optimizer", "torch.optim.AdamW", "--model.adversarial.learning_rate=1e-4"]
    flags += ["--model.optimizer.lr=1e-3", "--model.optimizer.init_args.weight_decay=0.05"]
    model = (config := resolved(capsys, *flags))["model"]
    rates = [model[phase]["learning_rate"] for phase in ("clean", "adversarial")]
    assert (rates, model["weight_decay"]) == ([1e-3, 1e-4], 0.05)
    assert not {"lr", "weight_decay"} & model["optimizer"]["init_args"].keys()
    (tmp_path / "a.yaml").write_text(yaml.safe_dump(config))
    assert resolved(capsys, "--config", tmp_path / "a.yaml") == config


def test_a_data_class_s_arguments_may_come_from_any_layer(capsys, tmp_path):
    (tmp_path / "a.yaml").write_text(f"base: quickstart\ndata: {NOISE}")
    expected = {
        "class_path": NOISE,
        "init_args": {"images": 5, "batch_size": 8, "folder": "unused"},
    }
    assert resolved(capsys, "--config", tmp_path / "a.yaml", "--data.images=5")["data"] == expected
    assert resolved(capsys, "--data", json.dumps(expected))["data"] == expected
    assert resolved(capsys, "--data", '{"batch_size": 3}')["data"]["batch_size"] == 3


def test_a_new_class_keeps_the_arguments_that_it_takes_in_silence(capsys):
    assert main(["train", "--print_config", "--model.adversary=DDN"]) == 0
    output, warnings = capsys.readouterr()
    assert yaml.safe_load(output)["model"]["adversary"]["init_args"]["cap"] == 2.6 and not warnings


def test_a_stored_config_reads_back_as_it_was_meant(capsys, tmp_path):
    flags = ["--data.root=12/21", "--wandb.name=1e3"]
    flags += ["--trainer.callbacks+=StochasticWeightAveraging", "--trainer.callbacks.swa_lrs=1e-8"]
    assert main(["train", "--print_config", *flags]) == 0
    (tmp_path / "a.yaml").write_text(capsys.readouterr().out)
    config = resolved(capsys, "--config", tmp_path / "a.yaml")
    assert (config["data"]["root"], config["wandb"]["name"]) == ("12/21", "1e3")
    averaging = config["trainer"]["callbacks"][0]["init_args"]
    assert averaging["swa_lrs"] == 1e-8 and "device" not in averaging


@pytest.mark.parametrize(("model", "epochs"), [("a.pt#ema", 3), ("b.pt", 0)])
def test_a_file_s_settings_give_way_only_to_another_model(capsys, tmp_path, model, epochs):
    (tmp_path / "a.yaml").write_text("finetune: a.pt\nmodel: {clean: {epochs: 3}}")
    config = resolved(capsys, "--config", tmp_path / "a.yaml", "--finetune", model)
    assert config["model"]["clean"]["epochs"] == epochs
