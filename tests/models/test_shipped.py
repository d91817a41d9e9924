import json
import tomllib

import numpy as np
import pytest
import torch
import yaml

from benchmarks.draw_test_images import draw
from benchmarks.subjects import images_at
from sdf_at import InputError
from sdf_at._core.bundled import SHIPPED_MODELS, shipped_models
from sdf_at._core.threat import threat_models
from sdf_at.attacks import superdeepfool
from sdf_at.cli import main
from sdf_at.models import Card, load_model
from tests.helpers import ROOT, classify, same_weights, train

each_model = pytest.mark.parametrize("name", SHIPPED_MODELS)
CLEAN_IMAGES, ATTACKED_IMAGES = 1000, 32


@pytest.fixture(autouse=True)
def outside_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_wheel_holds_them_all_and_stays_small():
    build = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]
    included = {ROOT / path for path in build["targets"]["wheel"]["force-include"]}
    assert set(shipped_models().values()) <= included
    sizes = {name: path.stat().st_size for name, path in shipped_models().items()}
    assert max(sizes.values()) < 9_500_000 and sizes["wrn-10-4-sdf"] < 5_000_000
    assert sum(sizes.values()) < 29_000_000


@each_model
def test_its_card_agrees_with_its_recipe(name, capsys):
    card = load_model(name).card
    assert main(["train", "--config", card.recipe, "--print_config"]) == 0
    config = yaml.safe_load(capsys.readouterr().out)
    assert card.architecture == config["model"]["network"]
    assert (card.mean, card.std) == (config["model"]["mean"], config["model"]["std"])
    assert threat_models(card.threat) == threat_models(config["threat"] or "l2:0.5")
    assert card.dataset == config["data"]["dataset"]
    assert card.data.digests or card.data.description


def stored_outcomes(card, threat, count):
    """Those of the score on most images, which is the one that `sdf-at models` leads with."""
    scores = [one for one in card.scores if one.threat == threat and one.outcomes]
    outcomes = max(scores, key=lambda one: one.samples).outcomes
    return torch.tensor([digit == "1" for digit in outcomes[:count]])


def clean_mismatches(model, card, shared):
    root = shared / "data" / card.dataset
    images, labels = images_at(card.dataset, root, torch.arange(CLEAN_IMAGES))
    correct = torch.cat([classify(model, batch) for batch in images.split(100)]) == labels
    return int((correct != stored_outcomes(card, [], CLEAN_IMAGES)).sum())


@each_model
def test_it_gets_the_very_images_right_that_its_card_says(name, shared):
    model = load_model(name)
    assert clean_mismatches(model, model.card, shared) <= 1  # Another processor may round a tie.
    for score in model.card.scores:
        if score.outcomes:
            assert len(score.outcomes) == score.samples
            assert score.outcomes.count("1") / score.samples == pytest.approx(score.accuracy)


@pytest.mark.parametrize(
    ("name", "other"),
    [("mnist-linf", "mnist-l2"), ("cifar10-union", "speednet-sdf"), ("cifar10-l2", "speednet-sdf")],
)
def test_the_nearest_other_weights_would_fail_that(name, other, shared):
    assert clean_mismatches(load_model(other), load_model(name).card, shared) > 4


@each_model
def test_it_is_robust_on_the_images_that_its_card_says(name, shared):
    model = load_model(name)
    card = model.card
    inputs = images_at(card.dataset, shared / "data" / card.dataset, torch.arange(ATTACKED_IMAGES))
    for threat in threat_models(card.threat):
        robust = superdeepfool(model, *inputs, norm=threat.norm, budget=20).distance > threat.radius
        stored = stored_outcomes(card, [threat.text], ATTACKED_IMAGES)
        # This attack is weaker than the card's, so it may leave a few more, but break none.
        assert (stored & ~robust).sum() == 0 and (robust & ~stored).sum() <= 3


def test_drawn_images_are_the_test_images_that_the_file_names(shared, tmp_path):
    draw("mnist", root := shared / "data" / "mnist", 50, tmp_path / "drawn.npz")
    drawn = np.load("drawn.npz")
    assert len(set(drawn["indices"])) == 50 and drawn["indices"].max() > 5000
    images, labels = images_at("mnist", root, torch.from_numpy(drawn["indices"]))
    assert torch.equal(torch.from_numpy(drawn["x_test"]).permute(0, 3, 1, 2) / 255, images)
    assert drawn["y_test"].tolist() == labels.tolist()


def test_the_listing_gives_each_cards_figures(tmp_path, capsys):
    (tmp_path / "mnist-l2").mkdir()  # As after training with --output mnist-l2.
    assert main(["models", "--format=markdown"]) == 0
    listing = capsys.readouterr().out
    assert (
        "| speednet-sdf | cifar10 | l2 0.5 | 85.9% of 10,000 | 64.9% of 10,000, checked |"
        in listing
    )
    assert "93.4% of 1,000, estimate |" in listing  # mnist-linf fails a check.
    assert all(f"| {name} |" in listing for name in SHIPPED_MODELS)
    assert listing in (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    assert main(["models"]) == 0 and "mnist-linf" in capsys.readouterr().out


def random_data(shape):
    images = np.random.default_rng(0).integers(0, 256, (50, *shape), dtype=np.uint8)
    labels = np.arange(50) % 10
    np.savez(
        "data.npz", x_train=images[10:], y_train=labels[10:], x_test=images[:10], y_test=labels[:10]
    )
    return [
        "--data.root=data.npz",
        "--data.train_samples=16",
        "--data.validation=8",
        "--data.flip=true",
    ]


@each_model
def test_fine_tuning_starts_from_it_by_name_and_inherits_no_scores(name, tmp_path):
    flags = random_data((28, 28) if name.startswith("mnist") else (32, 32, 3))
    run = train(tmp_path / "run", "--finetune", name, *flags)
    assert same_weights(load_model(run / "clean.ckpt").state_dict(), load_model(name).state_dict())
    for file in ("last.ckpt", "model.safetensors"):
        card = load_model(run / file).card
        assert card.scores is card.recipe is None


def test_a_recipe_that_fine_tunes_gives_its_models_network_and_threat():
    name = "cifar10-union"
    flags = [*random_data((32, 32, 3)), "--data.batch_size=8", "--model.adversarial.epochs=1"]
    flags += ["--callbacks.minimum_norm.samples=0", "--trainer.limit_test_batches=0"]
    flags += ["--wandb.mode=disabled", "--trainer.devices=1", "--output=run"]
    assert main(["train", "--config", name, *flags]) == 0
    trained, shipped = load_model("run").card, load_model(name).card
    assert (trained.architecture, trained.threat) == (shipped.architecture, shipped.threat)


def test_an_export_with_another_normalisation_has_no_scores():
    assert main(["export", "mnist-l2", "other.safetensors", "--mean", "0", "--std", "1"]) == 0
    assert load_model("other.safetensors").card.scores is None


@pytest.mark.parametrize(
    "change", [{"accuracy": 1.5}, {"threat": ["l7:1"]}, {"outcomes": "2"}, {"more": 1}]
)
def test_a_damaged_score_is_refused(change):
    stored = json.loads(json.dumps(load_model("mnist-l2").card.stored(with_scores=True)))
    assert Card.from_stored(stored).scores
    stored["scores"][0] |= change
    with pytest.raises(InputError, match="its card's scores"):
        Card.from_stored(stored)
