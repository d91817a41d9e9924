"""One setting moves the adversary, every measurement, the card and a later evaluation."""

import json

import numpy as np
import pytest
import torch
import yaml
from lightning import Trainer
from torch.utils.data import DataLoader, TensorDataset

import sdf_at
from sdf_at import InputError, ThreatModel
from sdf_at.cli import main
from sdf_at.evaluation import Radius, robust_accuracy
from sdf_at.experiment.config_files import recipes
from sdf_at.models import load_model
from sdf_at.report import read_results
from sdf_at.report.status import leading_rows
from sdf_at.training import PGD, AdversarialTraining, Adversary, OnePass, Phase, SuperDeepFool
from sdf_at.training.callbacks import AutoAttackCallback, MinimumNormCallback
from tests.helpers import classify, linear, resume, said_by, series, train
from tests.releases.interface import printed

SMALL = ["--data={dataset: digits, train_samples: 64, validation: 8, batch_size: 32}"]
SMALL += ["--model.clean.epochs=1", "--model.adversarial.epochs=1", "--wandb.mode=disabled"]
SMALL += ["--trainer={accelerator: cpu, devices: 1, limit_test_batches: 1}"]
SMALL += ["--callbacks.minimum_norm.samples=4", "--callbacks.curvature.samples=0"]
WRN = ["--model.network.depth=10", "--model.network.width=1"]


def resolved(*flags):
    config = yaml.safe_load(printed("train", *flags, "--print_config"))
    return config["model"]["adversary"]["init_args"], config["callbacks"]


@pytest.mark.parametrize(("recipe", "flags"), [("speedrun", []), ("pgd-l2", WRN), ("fast", WRN)])
def test_it_moves_a_run_and_its_evaluation(recipe, flags, tmp_path, capsys):
    closing = "--callbacks.autoattack_linf={samples: 4, suite: sdf}"
    command = ["--config", recipe, "--threat=linf:0.07", *SMALL, *flags, closing]
    assert main(["train", *command, f"--output={tmp_path}/run"]) == 0
    out, errors = capsys.readouterr()
    assert "Normalisation  mean [0.3" in out and "but the" not in errors
    assert (
        "Threat model   linf 0.07" in out and "l2" not in out.partition("On test images")[2][:900]
    )
    assert 0 < series(tmp_path / "run", "adversary/mean_norm")[0][1] <= 1.25 * 0.07 + 1e-6
    assert series(tmp_path / "run", "val/linf/robust_accuracy")
    leading = leading_rows(read_results(tmp_path / "run"))[0]
    assert (leading.norm, leading.epsilon) == ("linf", 0.07)
    assert load_model(tmp_path / "run/best.ckpt").card.threat == ["linf:0.07"]
    quick = ["--samples=4", "--suite=sdf", "--attacks=sdf-5", f"--output={tmp_path}/results"]
    assert main(["evaluate", f"{tmp_path}/run", *quick]) == 0
    rows = read_results(tmp_path / "results").robust_accuracy
    assert [(row.norm, row.epsilon) for row in rows] == [("linf", 0.07)]
    assert main(["train", "--resume", f"{tmp_path}/run", "--model.adversarial.epochs=2"]) == 0
    assert load_model(tmp_path / "run").card.threat == ["linf:0.07"]


@pytest.mark.parametrize("recipe", recipes())
def test_every_recipe_follows(recipe):
    adversary, callbacks = resolved("--config", recipe, "--threat", "linf:0.1")
    assert adversary["norm"] == "linf" and callbacks["minimum_norm"]["norm"] is None
    assert adversary.get("epsilon", 0.1) == 0.1 and callbacks["minimum_norm"]["epsilon"] is None
    assert 0.1 <= adversary.get("cap", 0.1) <= 0.2 + 1e-9 and adversary.get("push", 0) < 0.1
    assert (adversary.get("step_size") or 1) * adversary.get("steps", 1) >= 0.1
    assert callbacks["autoattack_linf"]["epsilons"] == [0.1]
    assert callbacks["autoattack_l2"]["samples"] == 0
    assert callbacks["autoattack_linf"]["samples"] or recipe == "wrn-10-4-sdf"


def test_in_its_own_norm_a_recipe_keeps_its_proportions():
    adversary, callbacks = resolved("--config", "speedrun", "--threat", "l2:0.25")
    assert (adversary["push"], adversary["cap"]) == pytest.approx((0.08, 0.3))
    assert callbacks["autoattack_l2"]["epsilons"] == [0.25]
    assert resolved("--config", "paper", "--threat", "l2:0.5") == resolved("--config", "paper")


def test_a_recipe_s_length_stays_in_its_norm_and_a_user_s_is_used_as_it_is(tmp_path):
    adversary, _ = resolved("--config", "speedrun-linf", "--model.adversary", "OnePass")
    assert adversary["cap"] == pytest.approx(1.2 * 8 / 255)
    assert resolved("--config", "fast", "--model.adversary.norm", "linf")[0]["cap"] is None
    (own := tmp_path / "own.yaml").write_text("base: fast\nmodel.adversary.init_args.cap: 0.9")
    assert resolved("--config", own, "--threat", "linf:0.1")[0]["cap"] == 0.9
    assert resolved("--config", own, "--threat", "l2:0.1")[0]["cap"] == 0.9
    assert resolved("--threat=linf:0.1", "--model.adversary.cap=0.3")[0]["cap"] == 0.3


def test_what_was_typed_wins_and_is_named(tmp_path, capsys):
    flags = ["--model.adversary=PGD", "--model.adversary.epsilon=0.2", "--model.adversary.steps=1"]
    train(tmp_path, "--threat=linf:0.1", *flags, "--callbacks.minimum_norm.epsilon=0.05")
    for said in (capsys.readouterr().err, " ".join(said_by(tmp_path))):
        assert "is linf 0.1, but the adversary PGD trains at linf 0.2" in said
        assert "validates at linf 0.05" in said
    assert series(tmp_path, "adversary/mean_norm")[0][1] == pytest.approx(0.2)


def test_a_radius_that_was_left_behind_is_named_and_evaluated(tmp_path, capsys):
    adversary = {"norm": "linf", "epsilon": 0.3, "steps": 2, "step_size": 2 / 255}
    train(tmp_path, "--model.adversary", json.dumps({"class_path": "PGD", "init_args": adversary}))
    said = " ".join(said_by(tmp_path))
    assert "is l2 0.5, but" in said and "cannot reach 0.3 in 2 steps of 2/255" in said
    assert load_model(tmp_path).card.threat == ["linf:0.3", "l2:0.5"]


def test_many_channels_get_their_own_normalisation(tmp_path):
    pixels = (
        np.random.default_rng(0).random((40, 5, 8, 8), np.float32)
        * np.linspace(0, 1, 5, dtype="f")[:, None, None]
    )
    for split in ("train", "test"):
        np.savez(tmp_path / f"{split}.npz", x=pixels, y=np.arange(40) % 2)
    flags = [*SMALL, f"--data.root={tmp_path}", "--callbacks.autoattack_l2.samples=0"]
    for _ in range(2):  # The second finds the run, with the recipe's own values again.
        command = ["--config=speedrun", *flags, f"--output={tmp_path}/run", "--ckpt_path=last"]
        assert main(["train", *command]) == 0
    card = load_model(tmp_path / "run").card
    assert card.mean == pytest.approx(np.linspace(0, 0.5, 5), abs=0.02) and card.std[0] == 1


class Signs(Adversary):
    """Written like the manual's, with a radius of its own."""

    def __init__(self, epsilon=8 / 255):
        super().__init__(norm="linf", cap=epsilon)
        self.epsilon = epsilon

    def perturb(self, model, images, labels):
        return self.epsilon * torch.randn_like(images).sign()


class ReadsTheContext(Adversary):
    def perturb(self, model, images, labels):
        return self.context.ramp * self.context.threat.radius * torch.randn_like(images).sign()


@pytest.mark.parametrize("kind", ["Signs", "ReadsTheContext"])
def test_a_user_s_adversary_follows_the_threat_model_and_the_ramp(kind, tmp_path):
    flags = [f"--model.adversary={__name__}.{kind}", "--threat=linf:0.08", "--model.ramp=0.5"]
    flags += ["--model.adversary.overshoot=0"] if kind == "ReadsTheContext" else []
    train(tmp_path, *flags, "--model.adversarial.epochs=4", "--trainer.max_epochs=5")
    resume(tmp_path, "--trainer.max_epochs=6")
    lengths = [value for _, value in series(tmp_path, "adversary/mean_norm")]
    assert lengths == pytest.approx([0.025, 0.065, 0.08, 0.08], rel=1e-3)


def test_a_default_gives_way_and_the_same_value_as_an_argument_does_not():
    def radius(adversary):
        return AdversarialTraining(linear(16, 4), adversary, threat="linf:0.1").adversary.epsilon

    assert (radius(Signs()), radius(Signs(float("8") / 255))) == (0.1, 8 / 255)
    flags = ["--config=pgd-l2", f"--model.adversary={__name__}.Signs", "--threat=linf:0.1"]
    assert resolved(*flags)[0]["epsilon"] == 0.1
    assert resolved(*flags[:2])[0]["epsilon"] == 8 / 255  # Not the recipe's, which is for l2.
    assert resolved(*flags, "--model.adversary.epsilon=8/255")[0]["epsilon"] == 8 / 255


def test_a_stored_config_moves_like_its_recipe(tmp_path):
    (stored := tmp_path / "config.yaml").write_text(printed("train", "--print_config"))
    for threat in ("--threat=l2:0.25", "--threat=linf:0.1"):
        assert resolved("--config", stored, threat) == resolved(threat)


IMAGES = torch.rand(8, 1, 4, 4, generator=torch.Generator().manual_seed(0))


def test_a_module_moves_what_its_parts_leave_open(tmp_path):
    threat, phases = ThreatModel("linf", 0.1), {"clean": Phase(0, 0), "adversarial": Phase(1, 0.1)}
    module = AdversarialTraining(linear(16, 4), PGD(steps=2), threat=threat, **phases)
    assert (module.adversary.norm, module.adversary.reach) == ("linf", 0.1)
    loader = DataLoader(TensorDataset(IMAGES, classify(linear(16, 4), IMAGES)), 4)
    trainer = Trainer(default_root_dir=tmp_path, callbacks=[AutoAttackCallback(4, suite="sdf")])
    trainer.fit(module, loader, loader)
    assert {"val/linf/robust_accuracy", "val/sdf/linf_0.1"} <= trainer.callback_metrics.keys()
    file = trainer.checkpoint_callback.best_model_path
    assert AdversarialTraining.load_from_checkpoint(file, network=linear(16, 4)).threat == threat
    module = AdversarialTraining(linear(16, 4), SuperDeepFool(2, cap=0.05), threat=threat, **phases)
    with pytest.warns(match="has a cap of 0.05"), pytest.warns(match="validates at l2 0.5"):
        Trainer(barebones=True, callbacks=[MinimumNormCallback(2, norm="l2")]).fit(module, loader)
    assert AdversarialTraining(linear(16, 4), OnePass(norm="linf")).adversary.reach < 0.04


def test_evaluations_lead_with_what_was_given_first():
    options = {"suite": "sdf", "measure": "robust_accuracy", "progress": False}

    def leads(model, images, **given):
        results = sdf_at.evaluate(model, images, **options, **given).results
        return results.threat_models, len(results.robust_accuracy)

    assert leads(linear(16, 4), IMAGES, linf=[4 / 255, 8 / 255])[0][0] == Radius("linf", 4 / 255)
    both = [Radius("linf", 0.1), Radius("l2", 1)]
    assert leads(linear(16, 4), IMAGES, threat=["linf:0.1", ThreatModel("l2", 1)]) == (both, 2)
    assert leads("speednet-sdf", torch.rand(1, 3, 32, 32)) == (
        [Radius("l2", 0.5), Radius("linf", 8 / 255)],
        7,
    )
    verdict = robust_accuracy(linear(16, 4), IMAGES, threat="linf:0.1", suite="sdf")
    assert (verdict.norm, verdict.epsilon) == ("linf", 0.1)


def test_what_cannot_be_kept_to_is_refused(fails):
    assert "NORM:RADIUS" in fails("train", "--threat", "linf")
    with pytest.raises(InputError, match="not both"):
        robust_accuracy(linear(16, 4), IMAGES, threat="linf:0.1", epsilon=0.2)
    with pytest.raises(InputError, match="takes one threat model"):
        robust_accuracy(linear(16, 4), IMAGES, threat="l2:1,l1:1")
