"""The commands take modules that behave oddly, or say in one line what to change."""

import pytest
import torch
from lightning import Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from sdf_at.training import AdversarialTraining, Phase
from tests.helpers import TINY_CONFIG, linear, same_weights, train, weights_of
from tests.runs.evaluate.test_evaluate import evaluate

QUICK = ["--data.dataset", "digits", "--samples", 10, "--threat", "l2:0.5", "--suite", "sdf"]
UNMEASURED = ["--callbacks.minimum_norm.samples=0", "--callbacks.curvature.samples=0"]
UNMEASURED += [f"--callbacks.autoattack_{norm}.samples=0" for norm in ("l2", "linf")]


class Plain(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Conv2d(1, 4, 3), nn.ReLU(), nn.Conv2d(4, 4, 3))
        self.head = nn.Linear(64, 10)

    def forward(self, images):
        return self.head(self.body(images * 2).view(len(images), -1))


class Odd(Plain):
    """The same function, but in place, squeezed, and with its features beside the logits."""

    def forward(self, images):
        features = self.body(images.mul_(2)).view(len(images), -1)
        return features, self.head(features)[..., None, None].squeeze()


class Detached(Plain):
    def forward(self, images):
        return super().forward(images.detach())


def seeded(kind):
    torch.manual_seed(0)
    return kind()


def plain():
    return seeded(Plain)


def odd():
    return seeded(Odd)


def half():
    return plain().half()


def quantised():
    return torch.ao.quantization.quantize_dynamic(plain(), {nn.Linear})


def test_evaluate_scores_an_odd_module_like_its_plain_twin(tmp_path):
    results = [evaluate(f"{__name__}:{name}", tmp_path / name, *QUICK) for name in ("plain", "odd")]
    assert results[0]["curvature"] == results[1]["curvature"]
    assert results[0]["minimum_norm"][0]["curve"] == results[1]["minimum_norm"][0]["curve"]


@pytest.mark.filterwarnings("ignore")
def test_evaluate_says_what_it_found(tmp_path, fails):
    assert "to float32" in " ".join(evaluate(f"{__name__}:half", tmp_path, *QUICK)["warnings"])
    refusal = fails("evaluate", f"{__name__}:quantised", *QUICK)
    assert "quantised" in refusal and "--surrogate" in refusal


def test_an_odd_module_trains_like_its_plain_twin(tmp_path, capsys):
    def weights(name, channels_last):
        network = f'--model.network={{"class_path": "{__name__}.{name}"}}'
        flags = [network, *UNMEASURED, "--model.channels_last", channels_last]
        flags += ["--model.mean=null", "--model.std=null", "--model.clean.learning_rate=0.01"]
        return weights_of(train(tmp_path / name, *flags))

    assert same_weights(weights("Plain", False), weights("Odd", True))
    assert "channels_last format, so that is off" in capsys.readouterr().err


@pytest.mark.parametrize("adversary", ["SuperDeepFool", "OnePass", "NoisyFGSM", "PGD", "DDN"])
def test_training_without_a_gradient_is_refused(tmp_path, fails, adversary):
    flags = ["--config", TINY_CONFIG, "--output", tmp_path, f"--model.adversary={adversary}"]
    flags += ["--model.network"]
    assert "detach" in fails("train", *flags, f"{__name__}.Detached")


def test_in_a_user_s_trainer_a_sigmoid_trains_like_its_logit():
    images, labels = torch.rand(8, 1, 8, 8), torch.arange(8) % 2

    def trained(*last):
        network = nn.Sequential(linear(64, 1), *last)
        phases = {"clean": Phase(1, 0.1), "adversarial": Phase(0, 0.1)}
        trainer = Trainer(accelerator="cpu", barebones=True, max_epochs=1)
        loader = DataLoader(TensorDataset(images, labels), batch_size=4)
        trainer.fit(AdversarialTraining(network, **phases), loader)
        return network.state_dict()

    assert same_weights(trained(nn.Sigmoid()), trained())
    assert not same_weights(trained(), nn.Sequential(linear(64, 1)).state_dict())
