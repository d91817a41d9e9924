"""Training against several threat models at once, and the union in every output."""

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, TensorDataset

from sdf_at import InputError, ThreatModel
from sdf_at.cli import main
from sdf_at.models import read_pickled
from sdf_at.report import read_results
from sdf_at.report.status import headlines, leading_rows
from sdf_at.training import DDN, PGD, AdversarialTraining, Adversary, NoisyFGSM, Phase, curriculum
from sdf_at.training.callbacks import MinimumNormCallback
from sdf_at.training.curriculum import ThreatTurns
from tests.helpers import classify, linear, resume, same_weights, series, train, weights_of
from tests.processes import results_of_two_ranks
from tests.releases.interface import resolved

BOTH = ["--threat=linf:0.03,l1:0.6", "--model.adaptive_steps=4", "--model.ramp=0.3"]
BOTH += ["--model.adversary.cap=auto"]
BOTH += ["--model.adversarial.epochs=3", "--callbacks.autoattack_l1.samples=0"]
CLOSING = [f"--callbacks.autoattack_{n}={{samples: 12, suite: sdf}}" for n in ("linf", "l1")]
IMAGES = torch.rand(64, 1, 4, 4, generator=torch.Generator().manual_seed(0))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(tmp_path_factory.mktemp("runs") / "both", *BOTH, *CLOSING)


def both(first, second):
    return "".join(map(min, first.outcomes, second.outcomes))


def test_a_run_gives_each_and_their_union(run):
    def values(key):
        return [value for _, value in series(run, key)]

    assert 0.03 * 1.25 + 1e-6 >= max(values("adversary/linf/mean_norm")) > 0
    assert 0.6 * 1.25 + 1e-6 >= max(values("adversary/l1/mean_norm")) > 0.1
    union = values("val/union/confirmed_accuracy")
    each = [values(f"val/{norm}/confirmed_accuracy") for norm in ("linf", "l1")]
    assert len(union) == 5 and all(u <= min(*own) for u, *own in zip(union, *each, strict=True))
    assert read_pickled(run / "best.ckpt")["epoch"] == max(range(5), key=lambda e: (union[e], e))
    results = read_results(run)
    worst = [row.worst_case for row in results.robust_accuracy if row.suite == "sdf"]
    assert [one.outcomes for one in results.unions if one.suite == "sdf"] == [both(*worst)]
    assert headlines(results)[-1].label.startswith("Robust in the union")


def test_evaluate_and_compare_follow_the_card(run, tmp_path, capsys):
    quick = ["--samples=24", "--suite=sdf", "--attacks=sdf-5", f"--output={tmp_path}/results"]
    assert main(["evaluate", str(run), *quick]) == 0
    assert "Robust in the union of linf 0.03 and l1 0.6" in capsys.readouterr().out
    results = read_results(tmp_path / "results")
    (union,) = results.unions
    assert union.outcomes == both(*(row.worst_case for row in results.robust_accuracy))
    assert main(["compare", str(run), f"{tmp_path}/results"]) == 0
    out = " ".join(capsys.readouterr().out.split())
    assert "union" in out and "l1 0.6 0 " not in out


def test_it_resumes_bit_for_bit(run, tmp_path):
    resume(train(tmp_path, *BOTH, "--trainer.max_epochs=3"), "--trainer.max_epochs=5")
    assert same_weights(weights_of(run), weights_of(tmp_path))
    assert series(tmp_path, "adversary/l1/share") == series(run, "adversary/l1/share")


def _turns_of_this_rank(folder):
    seen, take = [], curriculum.ThreatTurns.take
    curriculum.ThreatTurns.take = lambda self: seen.append((take(self), self.shares)) or seen[-1][0]
    train(folder, *BOTH, "--model.clean.epochs=1", "--trainer.devices=2")
    return seen


def test_processes_agree_on_the_turns(tmp_path):
    first, second = results_of_two_ranks(_turns_of_this_rank, tmp_path / "run")
    assert first == second and {turn for turn, _ in first} == {0, 1} and first[-1][1][0] != 0.5


def test_shares_follow_the_errors_and_none_starves():
    turns = ThreatTurns.among(3)
    turns.update(wrong=[60, 38, 0], seen=[100, 100, 100])
    taken = [turns.take() for _ in range(100)]
    assert [taken.count(turn) for turn in range(3)] == [60, 38, 2]


def test_from_python_the_harder_one_gets_more_batches(tmp_path):
    model = linear(16, 4)
    loader = DataLoader(TensorDataset(IMAGES, classify(model, IMAGES)), 16)
    module = AdversarialTraining(
        model, PGD(steps=2), clean=Phase(0, 0), adversarial=Phase(3, 1e-4),
        threat=[ThreatModel("l2", 0.02), "l0:3"],
    )  # fmt: skip
    keeper = ModelCheckpoint(tmp_path, monitor="val/union/robust_accuracy", mode="max")
    callbacks = [MinimumNormCallback(16, every_n_epochs=2), keeper]
    trainer = Trainer(accelerator="cpu", logger=False, callbacks=callbacks)
    trainer.fit(module, loader, loader)
    logged = trainer.callback_metrics
    assert logged["adversary/l0/share"] > 0.8 and 1 <= logged["adversary/l0/mean_norm"] <= 3
    assert logged["val/l2/robust_accuracy"] > logged["val/union/robust_accuracy"]
    assert keeper.best_model_path


def test_lengths_keep_their_ratios_to_the_radius():
    module = AdversarialTraining(linear(16, 4), PGD(step_size=0.025), threat="linf:0.1,l1:2")
    lengths = [
        (track.adversary.reach, track.adversary.step_size) for track in module.curriculum.tracks
    ]
    assert lengths == [(0.1, 0.025), (2, 0.5)]
    callbacks = resolved("speedrun", "--threat=l2:0.5,l1:12")["callbacks"]
    assert callbacks["autoattack_l1"] == {**callbacks["autoattack_l2"], "epsilons": [12]}


class Fixed(Adversary):
    def perturb(self, model, images, labels):
        return torch.ones_like(images)


@pytest.mark.parametrize(
    ("adversary", "threat", "message"),
    [
        (None, "l2:0.5,l2:1", "one radius in each norm"),
        (None, "l2:0.5,l1:0", "allows no change"),
        (None, ["l2:1", ThreatModel("l1", 1, None)], "differ in their bounds or mask"),
        (NoisyFGSM(1, "l1"), "l2:1,l1:1", "serves the first"),
        (DDN(), "l2:1,l1:1", "no l1 form"),
        (
            type("Bare", (Fixed,), {"__init__": lambda s: Fixed.__init__(s, "l2")})(),
            "l2:1,l1:1",
            "moved",
        ),
    ],
)
def test_what_cannot_be_done_is_refused(adversary, threat, message):
    with pytest.raises(InputError, match=message):
        AdversarialTraining(linear(16, 4), adversary, threat=threat)


def test_a_run_that_counts_pixels(tmp_path):
    closing = "--callbacks.autoattack_l0_pixels={samples: 4, suite: sdf}"
    short = "--model.clean.epochs=0", "--model.adversarial.epochs=1", "--model.ramp=0.5"
    train(tmp_path, "--threat=l0_pixels:2", "--model.adversary.cap=auto", closing, *short)
    assert 0 < series(tmp_path, "adversary/mean_norm")[-1][1] <= 2
    assert leading_rows(read_results(tmp_path))[0].norm == "l0_pixels"
