"""Suites, `evaluate` and training in l1 and l0, inside any bounds and under a mask."""

import pytest
import torch
from lightning import LightningDataModule, Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import sdf_at
from sdf_at import InputError, ThreatModel
from sdf_at.cli import main
from sdf_at.evaluation import Status, robust_accuracy
from sdf_at.models import load_model
from sdf_at.report import ResultFolder, full_picture, read_results
from sdf_at.training import (
    PGD,
    AdversarialTraining,
    Adversary,
    CrossEntropy,
    NoisyFGSM,
    OnePass,
    Phase,
    SuperDeepFool,
)
from sdf_at.training.callbacks import AutoAttackCallback, CurvatureCallback
from tests.helpers import linear

RANDOM = torch.Generator().manual_seed(0)
LOW, HIGH = torch.tensor([-5.0, 0, 10, -1, 0, 0]), torch.tensor([5.0, 1, 30, 0, 2, 8])
ROWS = LOW + (HIGH - LOW) * torch.rand(32, 6, generator=RANDOM)
WEIGHT = torch.tensor([0.5, -3, 0.2, 2, -1.5, 0.4])
BIAS = -float((ROWS @ WEIGHT).median()) + 0.01
LABELS = (ROWS @ WEIGHT + BIAS > 0).long()
MASK = torch.tensor([1, 0, 1, 1, 0, 1]).bool()
DOMAINS = {
    "unbounded": (None, None),
    "half": ((-5, None), None),
    "each": ((LOW, HIGH), None),
    "masked": ((LOW, HIGH), MASK),
}


def one_logit():
    model = nn.Linear(6, 1)
    model.load_state_dict({"weight": WEIGHT[None], "bias": torch.tensor([BIAS])})
    return nn.Sequential(model, nn.Flatten(0))


def exactly_robust(threat):
    """On a linear model, whether the most harmful point of the threat model is still right."""
    harm = WEIGHT * (1 - 2 * LABELS[:, None])
    room = threat.domain.room(ROWS).towards(harm).abs()
    if threat.norm == "linf":
        gain = (room.clamp(max=threat.radius) * harm.abs()).sum(1)
    elif threat.norm == "l0":
        gain = (room * harm.abs()).topk(int(threat.radius)).values.sum(1)
    else:
        order = WEIGHT.abs().argsort(descending=True)
        spent = room[:, order].cumsum(1).clamp(max=threat.radius)
        gain = spent.diff(dim=1, prepend=torch.zeros(len(ROWS), 1)) @ WEIGHT.abs()[order]
    return gain < (ROWS @ WEIGHT + BIAS).abs()


@pytest.mark.usefixtures("short_autoattack")
@pytest.mark.parametrize(
    ("text", "domain", "suite"),
    [
        *(("linf:0.3", domain, "apgd") for domain in DOMAINS),
        ("l1:1", "each", "autoattack"),
        ("l1:1", "masked", "auto"),
        ("l0:1", "masked", "autoattack"),
        ("linf:0.5", "each", "auto"),
    ],
)
def test_suites_find_the_exact_answer(text, domain, suite):
    threat = ThreatModel.parse(text, *DOMAINS[domain])
    verdict = robust_accuracy(one_logit(), ROWS, LABELS, threat=threat, suite=suite)
    exact = exactly_robust(threat)
    assert 0 < exact.sum() < len(exact) and torch.equal(verdict.robust, exact)
    assert threat.contains(verdict.adversarial, ROWS).all()
    assert ("apgd-ce" in verdict.skipped) == (domain == "masked")


@pytest.mark.parametrize("norm", ["l2", "linf", "l1", "l0"])
def test_no_example_outside_the_threat_model_counts(norm):
    def cheat(model, rows, labels, threat):
        return rows + 1e3 * ~MASK * WEIGHT.sign() * (1 - 2 * labels[:, None])

    threat = ThreatModel(norm, 2, (LOW, HIGH), MASK)
    verdict = robust_accuracy(one_logit(), ROWS, LABELS, threat=threat, suite=cheat)
    assert verdict.accuracy == 1 and "outside the threat model" in " ".join(verdict.warnings)


def test_l1_has_the_library_s_own_settings(monkeypatch):
    from pyautoattack import AutoAttack

    seen = set()

    def note(self, images, labels, batch_size):
        seen.add((self.norm, self.apgd.n_restarts, self.apgd_targeted.n_target_classes))
        return images, labels

    monkeypatch.setattr(AutoAttack, "run_standard_evaluation", note)
    verdict = robust_accuracy(
        linear(16, 10), torch.rand(2, 1, 4, 4), threat="l1:1", suite="autoattack"
    )
    assert seen == {("L1", 5, 5)} and len(verdict.attacked) == 4 and not verdict.reduced


def test_l0_says_what_ran():
    model, images = linear(48, 3), torch.rand(8, 3, 4, 4)
    report = sdf_at.evaluate(
        model, images, threat="l0_pixels:1", suite="autoattack", save_examples=True, progress=False
    )
    (row,) = report.results.robust_accuracy
    assert row.accuracy < 1 and "sdf" in row.attacked and "square" in row.skipped
    assert row.status == Status.ESTIMATE or not row.correct
    assert "no AutoAttack in l0_pixels, so budgeted SDF and PGD" in " ".join(
        report.results.warnings
    )
    examples = report.examples["l0_pixels/autoattack (reduced)/1"]
    assert (examples != images).any(1).sum((1, 2)).max() == 1 and report.gallery


@pytest.mark.parametrize("form", ["array", "loader"])
def test_evaluate_on_a_table(form, tmp_path):
    threats = [ThreatModel(*one, (LOW, HIGH), MASK) for one in (("linf", 0.6), ("l1", 1.5))]
    data = {
        "array": (ROWS.double().numpy(), LABELS.numpy()),
        "loader": (DataLoader(TensorDataset(ROWS, LABELS), 5),),
    }[form]
    report = sdf_at.evaluate(one_logit(), *data, threat=threats, suite="sdf", progress=False)
    exact = exactly_robust(threats[0]) & exactly_robust(threats[1])
    assert report.samples["union/sdf/robust"] == exact.tolist() and not report.gallery
    assert not [check for check in report.results.checks if check.passed is False]
    assert "a mask that lets 66.7% of the values change" in " ".join(repr(report).split())
    assert read_results(report.save(tmp_path)).unions == report.results.unions
    assert "image/png" not in (tmp_path / "report.html").read_text()


def test_compare_tells_masks_apart(tmp_path):
    def compared(name, mask):
        threat = ThreatModel("linf", 0.6, (LOW, HIGH), mask)
        options = {"measure": "robust_accuracy", "suite": "sdf", "progress": False}
        report = sdf_at.evaluate(one_logit(), ROWS[:4], threat=threat, **options)
        return ResultFolder.read(report.save(tmp_path / name))

    first, second = compared("first", MASK), compared("second", MASK.roll(1))
    assert first.images != second.images and "a mask" in first.data


@pytest.mark.parametrize("shape", [(5, 3), (1, 2, 3, 3), (4, 4, 3)])
def test_whole_numbers_of_any_shape_are_taken_as_they_are(shape):
    values, size = torch.randint(0, 200, (6, *shape), dtype=torch.uint8), torch.Size(shape).numel()
    mask = torch.arange(size).view(shape) % 2 == 0
    threat = ThreatModel("linf", 30, (0, 255), mask)
    report = sdf_at.evaluate(
        linear(size, 3), values, threat=threat, suite="sdf", save_examples=True, progress=False
    )
    assert threat.contains(report.examples["linf/sdf/30"], values.float()).all()


def test_what_does_not_fit_is_refused():
    threat = ThreatModel("l2", 1, (LOW, HIGH - 0.5 * MASK))
    for call in (robust_accuracy, sdf_at.evaluate):
        with pytest.raises(InputError, match=r"At position .* outside the bounds"):
            call(one_logit(), ROWS, threat=threat)
    with pytest.raises(InputError, match="a ThreatModel with their bounds"):
        sdf_at.evaluate(one_logit(), ROWS)
    with pytest.raises(InputError, match="fmn cannot keep to bounds for each value"):
        sdf_at.evaluate(one_logit(), ROWS, threat=threat, attacks="fmn")
    with pytest.raises(InputError, match="outside the bounds"):
        fit(PGD(), threat)


class Table(LightningDataModule):
    def train_dataloader(self):
        return DataLoader(TensorDataset(ROWS, LABELS.float()), 16)

    val_dataloader = train_dataloader


class Everywhere(Adversary):
    def perturb(self, model, images, labels):
        return 100 * torch.randn_like(images)

    def __init__(self, norm="l2", cap=1.0):
        super().__init__(norm, cap)


class Recording(CrossEntropy):
    def forward(self, model, images, examples, labels):
        self.seen = [*getattr(self, "seen", []), (images, examples)]
        return super().forward(model, images, examples, labels)


def fit(adversary, threat, callbacks=(), **options):
    phases = {"clean": Phase(0, 0), "adversarial": Phase(2, 1e-3)}
    module = AdversarialTraining(
        one_logit(), adversary, Recording(), threat=threat, **phases, **options
    )
    trainer = Trainer(
        accelerator="cpu", logger=False, enable_checkpointing=False, callbacks=list(callbacks)
    )
    trainer.fit(module, Table())
    return module


@pytest.mark.parametrize("kind", [SuperDeepFool, PGD, OnePass, NoisyFGSM, Everywhere])
def test_training_keeps_to_the_bounds_and_the_mask(kind):
    threats = [ThreatModel(*one, (LOW, HIGH), MASK) for one in (("linf", 2), ("l0", 1))]
    steps = 4 * (kind in (OnePass, NoisyFGSM))
    module = fit(kind(), threats, adaptive_steps=steps, ramp=0.5)
    for rows, examples in module.objective.seen:
        assert threats[0].domain.contains(examples, rows).all()
    assert sum(not torch.equal(*pair) for pair in module.objective.seen) >= 3


def test_callbacks_and_checkpoints_keep_the_threat_model(tmp_path):
    threat = ThreatModel("linf", 0.6, (LOW, HIGH), MASK)
    callbacks = [AutoAttackCallback(suite="sdf"), CurvatureCallback()]
    module = fit(PGD(), threat, callbacks)
    logged = module.trainer.callback_metrics
    expected = robust_accuracy(module, ROWS, LABELS, threat=threat, suite="sdf").accuracy
    assert logged["val/linf/robust_accuracy"] == logged["val/sdf/linf_0.6"] == expected
    module.trainer.save_checkpoint(file := tmp_path / "table.ckpt")
    assert AdversarialTraining.load_from_checkpoint(file, network=one_logit()).threat == threat
    model = load_model(file, architecture=one_logit())
    report = sdf_at.evaluate(model, ROWS, LABELS, suite="sdf", progress=False)
    assert [row.accuracy for row in report.results.robust_accuracy] == [expected]


@pytest.mark.parametrize("norm", ["l1", "l0", "l0_pixels"])
def test_the_attack_command(norm, tiny_run, tmp_path, capsys):
    full_picture(torch.rand(1, 8, 8)).save(file := tmp_path / "digit.png")
    flags = [f"--norm={norm}", "--budget=20", f"--output={tmp_path}/out"]
    assert main(["attack", str(tiny_run), str(file), *flags]) == 0
    assert f"at {norm} distance" in capsys.readouterr().out
