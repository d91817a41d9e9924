"""What a file does not state is asked for, and every answer that is offered works."""

import argparse
import json
import shlex

import pytest
import torch
from torch import nn

from sdf_at import InputError, evaluate
from sdf_at._core.errors import NotStatedError
from sdf_at.cli import main
from sdf_at.models import PreActResNet18, Torchvision, WideResNet, load_model, write_safetensors
from tests.helpers import TINY_CONFIG, same_weights
from tests.models.files import PLAIN, RELU, assert_same_logits, carded, prefixed, saved, used

DIGITS = torch.rand(2, 1, 8, 8, generator=torch.Generator().manual_seed(0))


def answers(source, **options):
    with pytest.raises(NotStatedError) as caught:
        load_model(source, **options)
    return list(caught.value.answers.values())


def offered(message):
    lines = [line.strip() for line in message.splitlines()]
    return [shlex.split(line)[1:] for line in lines if line.startswith("sdf-at ")]


@pytest.fixture
def two_sets(tmp_path, monkeypatch):
    """The raw weights of a file whose name needs quotes."""
    monkeypatch.chdir(tmp_path)
    raw, averaged = (WideResNet(10, 1, channels=1).state_dict() for _ in range(2))
    torch.save({"model": raw, "ema": averaged}, "my model.pt")
    return raw


def test_each_answer_is_whole_and_gives_another_function(two_sets):
    models = [load_model(**answer) for answer in answers("my model.pt")]
    assert len({tuple(model(DIGITS).flatten().tolist()) for model in models}) == len(models) > 5
    assert same_weights(models[-1].network.state_dict(), two_sets)


@pytest.mark.parametrize(
    ("given", "asked"),
    [
        ({}, {"architecture", "mean", "std"}),
        ({"architecture": "PreActResNet18,activation=gelu"} | PLAIN, {"architecture"}),
        ({"architecture": PreActResNet18()}, {"mean", "std"}),
    ],
)
def test_only_what_is_open_is_asked_for(tmp_path, given, asked):
    file = saved(PreActResNet18().state_dict(), tmp_path)
    found = answers(file, **given)
    assert all(answer.keys() == asked for answer in found)
    network = load_model(file, **given | found[-1]).network
    assert (network.init_args["activation"] == "gelu") == ("gelu" in str(given))
    assert network.init_args["activated_shortcut"] == (asked == {"architecture"})


def test_an_export_stores_the_answers_for_good(two_sets, fails):
    message = fails("export", "my model.pt", "a.safetensors")
    (command,) = [words for words in offered(message) if "0.1307" in words]
    assert main(command) == 0
    model = load_model("a.safetensors")
    assert (model.card.mean, model.card.std, model.notes) == ([0.1307], [0.3081], [])


def test_evaluate_s_command_can_be_pasted(two_sets, fails, tmp_path):
    flags = "--data.dataset digits --samples 4 --measure robust_accuracy --threat l2:0 --suite sdf"
    message = fails("evaluate", "--output", "out", "my model.pt", *flags.split())
    (command,) = [words for words in offered(message) if "WideResNet,activation=silu" in words]
    assert "export" in message and main(command) == 0
    model = json.loads((tmp_path / "out" / "results.json").read_text())["model"]
    assert model["architecture"]["init_args"]["activation"] == "silu"


@pytest.mark.parametrize("config", [TINY_CONFIG, "robust"])
def test_train_s_command_can_be_pasted(two_sets, fails, tmp_path, config):
    flags = "--data.dataset digits --threat l2:0.3 --wandb.mode disabled --output run"
    flags += " --trainer.max_steps 1 --trainer.limit_test_batches 0 --trainer.limit_val_batches 0"
    flags += " --callbacks.minimum_norm.samples 0 --model.adversarial.learning_rate 1e-9"
    message = fails("train", "--config", config, "--finetune", "my model.pt", *flags.split())
    assert main(offered(message)[-1]) in (0, 3)  # One step need not make it robust.
    model = load_model("run/model.safetensors")
    assert (model.card.std, model.network.init_args["activation"]) == ([1], "relu")
    torch.testing.assert_close(model.network.fc.weight, two_sets["fc.weight"])
    # Its config has the answers.
    assert main(["train", "--config", "run/config.yaml", "--output", "again"]) in (0, 3)


def test_a_surrogate_and_python_ask_too(two_sets, fails):
    flags = ["--data.dataset", "digits", "--surrogate", "my model.pt"]
    assert "sdf-at export 'my model.pt'" in fails("evaluate", "mnist-l2", *flags)
    with pytest.raises(InputError, match="load_model"):
        evaluate("my model.pt", DIGITS)


@pytest.mark.parametrize(
    ("content", "key", "left_out"),
    [
        (lambda n: prefixed("body.", n) | prefixed("gate.", nn.Linear(2, 2)), "body", "gate"),
        (lambda n: {"net": n.state_dict(), "gate": nn.Linear(2, 2).state_dict()}, "net", "gate"),
        (lambda n: prefixed("body.", n) | prefixed("loss.", nn.Linear(2, 2)), "body", "loss"),
        (lambda n: {"net": n.state_dict(), "shift": nn.Parameter(torch.ones(10))}, "net", "top"),
        (lambda n: {"net": n.state_dict(), "ema": dict(n.named_parameters())}, "net", "ema"),
        (lambda n: {"net": n.state_dict(), "shadow": list(n.parameters())}, "net", "shadow"),
    ],
)
def test_a_learnt_tensor_is_left_out_only_by_naming_the_rest(tmp_path, content, key, left_out):
    file = saved(content(origin := used(WideResNet(10, 1))), tmp_path)
    with pytest.raises(NotStatedError, match=f"beside {left_out}") as caught:
        load_model(file, **RELU)
    assert list(caught.value.answers.values()) == [{"source": f"{file}#{key}"}]
    assert_same_logits(load_model(f"{file}#{key}", **RELU), origin)


def test_statistics_and_scores_beside_the_weights_raise_no_question(tmp_path):
    origin, half = used(WideResNet(10, 1)), torch.full((3, 1, 1), 0.5)
    content = {"net": origin.state_dict(), "mean": half, "std": half, "losses": torch.rand(9)}
    model = load_model(saved(content, tmp_path), architecture=RELU["architecture"])
    assert_same_logits(model, lambda images: origin(2 * images - 1))


def test_a_trainer_s_name_for_a_network_states_no_preprocessing(tmp_path):
    weights = Torchvision("squeezenet1_1", 10).network.state_dict()
    file = saved({"args": argparse.Namespace(arch="squeezenet1_1"), "net": weights}, tmp_path)
    assert load_model(file, **answers(file)[0]).card.image_size is None
    assert load_model(file, architecture="torchvision:squeezenet1_1").card.image_size == 224


def test_an_earlier_release_s_guess_is_kept_and_told_until_it_is_answered(tmp_path):
    origin, assumed = used(WideResNet(10, 1)), ["normalisation", "activation"]
    fields = dict(format=3, mean=[0.5], std=[0.5], assumed=assumed)
    file = carded(
        tmp_path, origin.state_dict(), "sdf_at.models.WideResNet", origin.init_args, **fields
    )
    with pytest.warns(UserWarning, match="normalisation and activation came from a guess"):
        assert_same_logits(model := load_model(file), lambda images: origin(2 * images - 1))
        write_safetensors(model, tmp_path / "again")
        assert load_model(tmp_path / "again").card.assumed == assumed
    assert load_model(file, **RELU).card.assumed is None
