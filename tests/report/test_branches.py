"""From one clean checkpoint to a table: branches, a choice on validation images, and columns."""

import csv
import json
import shutil

import numpy as np
import pytest

from sdf_at.cli import main
from sdf_at.report import read_results
from tests.helpers import ROOT, checkpoint, resume, series, train

MMA = ["--model.objective=Mma", "--model.adversarial.learning_rate=0.02"]


def rows_of(file):
    with file.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The parent's checkpoint has been carried away from its folder."""
    root = tmp_path_factory.mktemp("branches")
    train(root / "parent", "--model.adversarial.epochs=0", "--trainer.accumulate_grad_batches=2")
    shutil.copy(root / "parent/clean.ckpt", root / "alone.ckpt")
    for name, flags in {
        "ce": ["--data.batch_size=64"],
        "mma0": MMA,
        "mma1": [*MMA, "--seed=1"],
    }.items():
        resume(root / "alone.ckpt", "--model.adversarial.epochs=2", "--output", root / name, *flags)
    return root


def test_a_branch_knows_its_parent_and_begins_with_its_curves(runs, paper):
    parent = json.loads((runs / "ce/parent.json").read_text())
    assert parent == {"checkpoint": str(runs / "alone.ckpt"), "epochs": 2}
    best = checkpoint(runs / "ce", "best")["epoch"] + 1
    assert f"epoch {best} of 4 was the best" in (runs / "ce/report.html").read_text()
    assert "alone.ckpt" in (runs / "ce/report.html").read_text()
    for key in ("train/loss", "val/accuracy"):
        assert series(runs / "ce", key)[:2] == series(runs / "parent", key)
    assert len(series(runs / "ce", "test/accuracy")) == 1
    passes = [float(row["passes"]) for row in rows_of(paper(runs / "ce") / "passes-clean.csv")]
    assert passes == [256, 512, 512 + 128 * 6, 512 + 256 * 6]  # Budget 2 takes four an image.


def test_a_released_parent_s_cost_is_counted_at_its_own_batch_size(paper, tmp_path):
    """Its log does not count its images: two epochs of 128, in batches of 32."""
    parent = ROOT / "tests/releases/c3b03c1/run-ema/clean.ckpt"
    resume(parent, "--data.batch_size=64", "--output", tmp_path / "branch")
    rows = rows_of(paper(tmp_path / "branch") / "passes-clean.csv")
    assert [float(row["passes"]) for row in rows[:2]] == [256, 512]


def test_validation_ranks_runs_and_shows_no_test_figure(runs, paper, capsys):
    folders = [runs / name for name in ("parent", "ce", "mma0", "mma1")]
    rows = rows_of(paper(*folders, "--split", "validation") / "results.csv")
    for label, key in [
        ("Clean", "val/accuracy"),
        ("Confirmed, l2 0.5", "val/l2/confirmed_accuracy"),
    ]:
        last = [series(folder, key)[-1][1] for folder in folders]
        found = [float(row["mean"]) for row in rows if row["metric"] == label]
        assert sorted(found) == pytest.approx(sorted([*last[:2], np.mean(last[2:])]))
    assert found == sorted(found, reverse=True)

    capsys.readouterr()
    command = ["compare", "--split=validation", "--format=markdown"]
    assert main([*command, *map(str, folders)]) == 0
    before = capsys.readouterr().out
    blind = [shutil.copytree(one, runs / "blind" / one.name) for one in folders]
    for folder in blind:
        (folder / "results.json").unlink()
    assert main([*command, *map(str, blind)]) == 0
    assert capsys.readouterr().out == before and "Confirmed" in before


def test_an_evaluation_of_test_images_cannot_choose(runs, tmp_path, fails):
    flags = ["--samples=4", "--measure=robust_accuracy", "--suite=sdf", f"--output={tmp_path}"]
    assert main(["evaluate", str(runs / "ce"), *flags]) == 0
    assert "--data.split validation" in fails("compare", tmp_path, "--split=validation")


def test_results_files_under_other_names_stay_apart(runs, tmp_path, capsys):
    flags = ["--samples=4", "--measure=robust_accuracy", "--suite=sdf", f"--output={tmp_path}"]
    assert main(["evaluate", str(runs / "ce"), *flags]) == 0
    files = [str(shutil.copy(tmp_path / "results.json", tmp_path / f"{n}.json")) for n in "ab"]
    capsys.readouterr()
    assert main(["compare", *files, "--format=markdown"]) == 0
    header = capsys.readouterr().out.splitlines()[0]
    assert "a.json" in header and "b.json" in header


def test_the_user_picks_the_columns(runs, paper, fails):
    folders = [runs / name for name in ("ce", "mma0", "mma1")]
    names = ["median", "robust", "train/within_max_distance"]
    folder = paper(*folders, "--columns", *names, "--radii", "0.5")
    header = next(line for line in (folder / "results.tex").read_text().splitlines() if "&" in line)
    assert header.split(" & ")[2:4] == ["Median l2 (sdf-3)", "Robust, l2 0.5 (sdf-3+pgd)"]
    assert "branch from one checkpoint" in (folder / "results.md").read_text()
    means = {row["metric"]: float(row["mean"]) for row in rows_of(folder / "results.csv")}
    medians = [read_results(one).minimum_norm[0].median for one in folders[1:]]
    logged = [series(one, names[2])[-1][1] for one in folders[1:]]
    assert means["Median l2 (sdf-3)"] == pytest.approx(np.mean(medians))
    assert means[names[2]] == pytest.approx(np.mean(logged))
    assert "curvature" in fails("compare", *folders, "--columns", "curvature")
    assert "l2 0.3" in fails("compare", *folders, "--radii", "0.3")
