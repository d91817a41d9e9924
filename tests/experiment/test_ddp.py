"""Real gloo processes on loopback."""

import json
import shutil
import subprocess
import sys

import pytest
import torch

from sdf_at.cli import main
from sdf_at.report import read_results
from tests.experiment import ddp_scenarios
from tests.helpers import (
    ROOT,
    TINY_CONFIG,
    checkpoint,
    figures_of,
    resume,
    same_weights,
    series,
    train,
    weights_of,
)
from tests.processes import reserved_port


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Two torchrun launchers, as two nodes of one process each."""
    folder = tmp_path_factory.mktemp("ddp")
    port = reserved_port()
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={port}", "--local-addr=127.0.0.1"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
        nodes = [
            subprocess.Popen(
                [*launcher, f"--node-rank={node}", "-m", ddp_scenarios.__name__, folder], cwd=folder
            )
            for node in range(2)
        ]
    try:
        assert [node.wait(600) for node in nodes] == [0, 0]
    finally:
        for node in nodes:
            node.terminate()
    return folder


def notes(root, rank):
    return json.loads((root / f"notes-{rank}.json").read_text())


@pytest.mark.parametrize("samples", [7, 1])
def test_each_image_is_counted_once(root, samples):
    alone = ddp_scenarios.counts(samples)
    assert alone["val/l2/samples"] == alone["val/sdf/l2_samples"] == samples
    for rank in range(2):
        assert notes(root, rank)["counts"][str(samples)] == pytest.approx(alone, rel=2e-3)


@pytest.mark.parametrize("step", [6, 10, 14])
def test_resume_is_bit_identical(root, step):
    assert same_weights(weights_of(root / f"crash-{step}"), weights_of(root / "whole"))
    assert len(series(root / f"crash-{step}", "train/step_loss")) == 18


@pytest.mark.parametrize("sync", ["true", "false"])
def test_uneven_attacks_leave_identical_weights(root, sync):
    assert same_weights(*(torch.load(root / f"sync-{sync}-{rank}.pt") for rank in range(2)))
    assert series(root / f"uneven-{sync}", "adversary/backwards")[0][1] == 10.5


def test_two_processes_train_as_one(root, tmp_path):
    alone = train(tmp_path, *ddp_scenarios.EXACT)
    torch.testing.assert_close(weights_of(root / "exact"), weights_of(alone), atol=1e-4, rtol=1e-3)
    for key in ("val/accuracy", "val/loss"):  # 33 images: one process's last batch is empty.
        assert dict(series(root / "exact", key)) == pytest.approx(
            dict(series(alone, key)), rel=1e-3
        )
    images = [read_results(folder).data for folder in (root / "exact", alone)]
    assert images[0] == images[1]


def test_non_finite_loss_on_one_process_stops_both(root):
    assert notes(root, 0)["nan"] == notes(root, 1)["nan"] == 2
    assert checkpoint(root / "nan")["epoch"] == 0


def test_the_final_evaluation_keeps_its_finished_parts(root):
    first, second = (notes(root, rank)["closing"] for rank in range(2))
    assert first[0] + second[0] == 2 and first[1] + second[1] == 6
    assert figures_of(root / "closing") == figures_of(root / "closing-whole")


def test_the_final_evaluation_has_the_outcomes_of_the_command(root, tmp_path):
    flags = ["--samples=7", "--batch_size=2", "--suite=sdf", "--measure=robust_accuracy"]
    flags += ["--threat=l2:0.3", "--l2=0.1", f"--output={tmp_path}"]
    assert main(["evaluate", str(root / "closing"), *flags]) == 0
    own, again = read_results(root / "closing"), read_results(tmp_path)
    assert own.data.sha256 == again.data.sha256 and own.clean == again.clean
    outcomes = [[r.outcomes for r in x.robust_accuracy if r.suite == "sdf"] for x in (own, again)]
    assert outcomes[0] == outcomes[1] and len(outcomes[0]) == 2


@pytest.mark.parametrize(("sharing", "images", "accuracy"), [("shards", 40, 0.5), ("same", 20, 1)])
def test_each_image_of_a_stream_counts_once(root, sharing, images, accuracy):
    results = read_results(root / sharing)
    for row in (results.clean, results.robust_accuracy[0], results.before.robust_accuracy[0]):
        assert (row.samples, row.accuracy) == (images, accuracy)
    for key in ("val/samples", "val/l2/samples", "test/samples"):
        assert series(root / sharing, key)[-1][1] == images


def test_uneven_training_shards_are_refused(root):
    assert [notes(root, rank)["uneven"] for rank in range(2)] == [2, 2]


def test_a_network_with_a_weight_that_it_never_uses_trains(root):
    assert [notes(root, rank)["spare"] for rank in range(2)] == [0, 0]


def test_a_dry_run_takes_both_processes_and_leaves_nothing(root):
    first, second = notes(root, 0), notes(root, 1)
    assert first["dry"] == second["dry"] == 0 and not list(root.glob("*dry*"))
    assert "2 processes" in first["dry said"] and "Adversarial phase" in first["dry said"]
    assert not second["dry said"]


def test_resume_on_another_number_of_devices(root, tmp_path):
    folder = shutil.copytree(root / "nan", tmp_path / "run")
    resume(folder, "--trainer.num_nodes=1")
    assert checkpoint(folder)["global_step"] == 16


def test_devices_flag_starts_its_own_processes(root, tmp_path):
    command = [sys.executable, ROOT / "train.py", "--config", TINY_CONFIG, "--trainer.devices", "2"]
    output = subprocess.check_output(command, cwd=tmp_path, text=True, timeout=600)
    (folder,) = (tmp_path / "checkpoints").iterdir()
    assert output.count("The verdict on") == 1
    assert same_weights(weights_of(folder), weights_of(root / "whole"))
