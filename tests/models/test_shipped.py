import numpy as np
import pytest
import yaml

from sdf_at._core.bundled import SHIPPED_MODELS, bundled
from sdf_at.cli import main
from sdf_at.evaluation import robust_accuracy
from sdf_at.models import load_model
from tests.helpers import classify, same_weights, train

pytestmark = pytest.mark.parametrize("name", SHIPPED_MODELS)


@pytest.fixture(autouse=True)
def outside_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_it_is_small_and_has_its_recipe_s_network(name, capsys):
    most_bytes = {"speednet-sdf": 6_000_000, "wrn-10-4-sdf": 5_000_000}[name]
    assert (bundled("checkpoints") / f"{name}.safetensors").stat().st_size < most_bytes
    assert main(["train", "--config", name, "--print_config"]) == 0
    recipe, card = yaml.safe_load(capsys.readouterr().out)["model"], load_model(name).card
    assert card.architecture == recipe["network"]
    assert (card.mean, card.std) == (recipe["mean"], recipe["std"])


def test_it_is_accurate_and_robust(name, cifar):
    model, (images, labels) = load_model(name), cifar
    assert (classify(model, images) == labels).float().mean() > 0.7
    assert robust_accuracy(model, images, labels, suite="sdf").accuracy > 0.4


def test_fine_tuning_starts_from_it_by_name(name, tmp_path):
    images = np.random.default_rng(0).integers(0, 256, (50, 32, 32, 3), dtype=np.uint8)
    labels = np.arange(50) % 10
    np.savez("data.npz", x_train=images, y_train=labels, x_test=images[:10], y_test=labels[:10])
    flags = ["--data.root=data.npz", "--data.train_samples=16", "--data.validation=8"]
    start = load_model(train(tmp_path / "run", "--finetune", name, *flags) / "clean.ckpt")
    assert same_weights(start.state_dict(), load_model(name).state_dict())
