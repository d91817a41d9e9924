"""Whole runs on a GPU. Each body runs in a process of its own, and returns what the test checks."""

import math
import sys
from collections import Counter

import numpy
import pytest
import torch
from lightning import Callback

from sdf_at.cli import main
from sdf_at.report import read_metrics, read_results
from tests.gpu.machines import BOTH, Machine
from tests.gpu.syncs import SYNCS_IN_STEP
from tests.helpers import weights_of

SMALL = ["--data.dataset=digits", "--data.validation=8", "--data.batch_size=8"]
SMALL += ["--model.network.depth=10", "--model.network.width=1"]
SMALL += ["--model.mean=[0.3]", "--model.std=[0.4]", "--wandb.mode=disabled"]
SMALL += ["--model.clean.epochs=1", "--model.adversarial.epochs=1"]
SMALL += ["--trainer.limit_test_batches=1", "--callbacks.minimum_norm.budget=2"]
SMALL += [
    f"--trainer.callbacks+={name}" for name in ("tests.gpu.syncs.NoteSyncs", f"{__name__}.Look")
]
UNMEASURED = [
    f"--callbacks.{name}.samples=0"
    for name in ("minimum_norm", "autoattack_l2", "autoattack_linf", "curvature")
]
# At so wide a radius, AutoAttack's first attack leaves nothing for the others.
MEASURED = ["--callbacks.minimum_norm.samples=8", "--callbacks.curvature.samples=2"]
MEASURED += ["--callbacks.autoattack_l2.samples=0", "--callbacks.autoattack_linf.samples=8"]
MEASURED += ["--callbacks.autoattack_linf.epsilons=[0.9]", "--callbacks.autoattack_linf.suite=sdf"]
SEEN = {}


class Look(Callback):
    """Notes how the network really runs in each epoch, and the weights that it ends with."""

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        def note(layer, inputs, output):
            if batch_idx:  # The first batch is also used for checks, outside autocast.
                SEEN.setdefault("passes", set()).add((str(output.device), output.dtype))

        self._hook = pl_module.model.network.register_forward_hook(note)
        SEEN.setdefault("benchmark", {})[trainer.current_epoch] = torch.backends.cudnn.benchmark
        SEEN.setdefault("tf32", set()).add(torch.backends.cuda.matmul.allow_tf32)

    def on_train_batch_end(self, trainer, pl_module, outputs, batch, batch_idx):
        self._hook.remove()

    def on_train_end(self, trainer, pl_module):
        SEEN["weights"] = torch.cat([p.detach().flatten() for p in pl_module.parameters()]).tolist()


def train(folder, recipe, batches, *flags):
    sys.stdout.isatty = lambda: True  # The progress bar reads figures too.
    flags = [*SMALL, f"--data.train_samples={8 * batches}", "--trainer.devices=1", *flags]
    assert main(["train", "--config", recipe, "--output", str(folder), *flags]) == 0
    pretend = sys.modules.get("tests.gpu.pretend")
    return {**SEEN, "syncs": SYNCS_IN_STEP, "touched": pretend and pretend.STATE.touched}


def logged(folder, key):
    return [float(row[key]) for row in read_metrics(folder / "metrics.csv") if row[key]]


def check_both_phases_ran(folder):
    assert logged(folder, "train/adversarial_phase") == [0, 1]
    assert all(map(math.isfinite, logged(folder, "train/loss")))
    assert logged(folder, "adversary/backwards")[0] > 0
    assert all(weight.isfinite().all() for weight in weights_of(folder).values())
    assert read_results(folder).before is not None


def syncs_of_plain_steps(seen, epoch):
    """An epoch's first step checks its images and checks for divergence; none of ours logs."""
    steps = [places for (at, batch), places in seen["syncs"].items() if at == epoch and batch]
    assert steps and seen["syncs"][epoch, 0], "The count of syncs does not work."
    return dict(sum(steps, Counter()))


@pytest.fixture(scope="module", params=BOTH)
def machine(request):
    return request.param


@pytest.fixture(scope="module")
def fast(machine, tmp_path_factory):
    """With all that adds work to a step."""
    machine.needs_bf16()
    folder = tmp_path_factory.mktemp("fast")
    extra = tmp_path_factory.mktemp("extra") / "generated.npz"
    pixels = numpy.random.default_rng(0).integers(0, 256, (40, 8, 8), numpy.uint8)
    numpy.savez(extra, image=pixels, label=numpy.arange(40) % 10)
    flags = [f"--data.extra={extra}", "--data.cutmix=true", "--data.workers=0", "--ema=0.9"]
    flags += ["--model.objective=Mma"]
    return folder, machine.run(train, folder, "fast", 10, *MEASURED, *flags)


def test_fast_trains_in_bf16(fast):
    folder, seen = fast
    check_both_phases_ran(folder)
    assert seen["passes"] == {("cuda:0", torch.bfloat16)}
    assert seen["benchmark"] == {0: True, 1: True}


def test_the_callbacks_and_the_final_evaluation_measure(fast):
    for key in ("l2/robust_accuracy", "curvature/hessian_norm"):
        assert all(logged(fast[0], f"{stage}/{key}") for stage in ("val", "before", "test"))
    assert logged(fast[0], "test/sdf/linf_samples") == [8]


@pytest.mark.parametrize("epoch", [0, 1], ids=["clean", "budgeted"])
def test_a_step_makes_no_host_sync(fast, epoch):
    assert syncs_of_plain_steps(fast[1], epoch) == {}


def test_the_default_recipe_trains_in_float32_with_tf32(machine, tmp_path):
    seen = machine.run(train, tmp_path, "paper", 3, "--model.adversary.iterations=1", *MEASURED)
    check_both_phases_ran(tmp_path)
    assert seen["passes"] == {("cuda:0", torch.float32)} and seen["tf32"] == {True}
    assert len(logged(tmp_path, "speed/peak_memory_gb")) == 2


def test_a_dry_run_keeps_to_the_device(machine, tmp_path):
    flags = ["--dry_run=true", "--model.adversary.iterations=1", *MEASURED]
    seen = machine.run(train, tmp_path / "run", "paper", 2, *flags)
    assert seen["passes"] == {("cuda:0", torch.float32)} and not any(tmp_path.iterdir())


def test_paper_trains_in_float32_on_the_second_gpu_alone(machine, tmp_path):
    machine.needs_two_gpus()
    flags = ["--trainer.devices=[1]", "--model.adversary.iterations=1"]
    flags += [*UNMEASURED, "--callbacks.minimum_norm.samples=4"]
    seen = machine.run(train, tmp_path, "paper", 3, *flags)
    check_both_phases_ran(tmp_path)
    assert seen["passes"] == {("cuda:1", torch.float32)} and seen["touched"] in (None, {1})
    assert syncs_of_plain_steps(seen, 0) == {}
    # Published SDF's batches shrink, and cuDNN would time its kernels anew for every size.
    assert seen["benchmark"] == {0: True, 1: False}


@pytest.mark.parametrize(
    ("recipe", "precision"), [("paper", "16"), ("paper", "bf16"), ("fast", "16")]
)
def test_half_precision(machine, tmp_path, recipe, precision):
    if precision == "bf16":
        machine.needs_bf16()
    flags = [f"--trainer.precision={precision}-mixed", "--model.adversary.iterations=1"]
    seen = machine.run(train, tmp_path, recipe, 3, *flags, *UNMEASURED)
    check_both_phases_ran(tmp_path)
    assert seen["passes"] == {("cuda:0", torch.float16 if precision == "16" else torch.bfloat16)}
    for epoch in (0, 1) if recipe == "fast" else (0,):
        # torch's gradient scaler reads whether to skip the step, unless the optimiser is fused.
        places = syncs_of_plain_steps(seen, epoch)
        assert [place for place in places if not place.startswith("grad_scaler.py")] == []


def test_two_ranks_each_keep_to_their_gpu(machine, tmp_path):
    flags = ["--trainer.devices=2", *UNMEASURED, "--callbacks.minimum_norm.samples=5"]
    flags += ["--callbacks.minimum_norm.batch_size=3"]
    ranks = machine.run_two_ranks(train, tmp_path, "fast", 3, *flags)
    check_both_phases_ran(tmp_path)
    assert ranks[0]["weights"] == ranks[1]["weights"]
    assert logged(tmp_path, "val/l2/samples") == logged(tmp_path, "test/l2/samples") == [5]
    for rank, seen in enumerate(ranks):
        assert {device for device, _ in seen["passes"]} == {f"cuda:{rank}"}
        assert seen["touched"] in (None, {rank})
        if not machine.is_real:  # There, DDP lays out its buckets again in the second step.
            assert syncs_of_plain_steps(seen, 0) == syncs_of_plain_steps(seen, 1) == {}


def test_a_run_keeps_apple_s_rules(tmp_path):
    flags = [*MEASURED, "--mixed_precision=false"]
    Machine(mps=True).run(train, tmp_path, "fast", 1, *flags)
    check_both_phases_ran(tmp_path)
