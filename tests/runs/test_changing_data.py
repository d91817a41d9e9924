"""What the commands and a user's own Trainer do about the order, overlap and changes of data."""

import json
import os

import numpy as np
import pytest
import torch
from lightning import Trainer
from torch.utils.data import DataLoader, TensorDataset

import sdf_at
from sdf_at.cli import main
from sdf_at.data import ImageData
from sdf_at.models import load_model
from sdf_at.training import AdversarialTraining
from tests.data.test_stable_splits import add, as_array, numbers_in, opened, pixels_of
from tests.helpers import linear, train
from tests.runs.evaluate.test_evaluate import evaluate, samples

SHORT = ["--model.clean.epochs=1", "--model.adversarial.epochs=0", "--data.workers=0"]
SHORT += ["--data.validation=null", "--callbacks.minimum_norm.samples=0"]
CLEAN = ["--measure", "robust_accuracy", "--l2", "0"]


def three_classes():
    return linear(64, 3)


def notes_of(run):
    return " ".join(json.loads((run / "scores.json").read_text())["notes"])


def test_a_run_keeps_its_splits_and_notices_each_change(tmp_path, fails):
    pool = add(tmp_path / "pool", range(60))
    (pool / "c").rename(pool / os.fsdecode(b"jos\xe9"))
    run = train(tmp_path / "run", f"--data.root={pool}", *SHORT)
    before = load_model(run).card
    assert before.class_names == ["a", "b", "josé"] and "changed" not in notes_of(run)
    for number, path in enumerate(sorted(add(pool, range(60, 90, 3)).glob("*/*.png"))):
        path.rename(path.with_stem(f"renamed {number}"))
    assert main(["train", "--resume", str(run)]) == 0
    assert "The data has changed" in notes_of(run)
    assert load_model(run).card.data.held_out == before.data.held_out
    results = evaluate(run, tmp_path / "out", f"--data.root={pool}", *CLEAN)
    assert results["clean"]["samples"] == before.data.counts["test"]
    (pool / "a").rename(pool / "z")
    assert "classes have changed" in fails("train", "--resume", run)


def test_extra_data_that_holds_the_test_images_is_reported_by_the_run_and_by_evaluate(tmp_path):
    pool, extra = add(tmp_path / "pool", range(60)), as_array(tmp_path / "extra", range(60))
    run = train(tmp_path / "run", f"--data.root={pool}", f"--data.extra={extra}", *SHORT)
    assert "validation images are also among the extra images" in notes_of(run)
    results = evaluate(run, tmp_path / "out", f"--data.root={pool}", *CLEAN)
    assert "trained on 5 of its run's test images" in " ".join(results["warnings"])


@pytest.mark.parametrize("is_older", [False, True])
def test_a_trainer_of_one_s_own_resumes_with_the_splits_that_it_had(tmp_path, is_older):
    def fit(epochs, checkpoint=None):
        data = ImageData(root=str(tmp_path / "pool"), workers=0)
        trainer = Trainer(accelerator="cpu", max_epochs=epochs, barebones=True)
        module = AdversarialTraining(three_classes(), threat="l2:0.1")
        trainer.fit(module, datamodule=data, ckpt_path=checkpoint)
        trainer.save_checkpoint(tmp_path / "own.ckpt")
        return numbers_in(data.val_dataloader().dataset)

    add(tmp_path / "pool", range(40))
    validation = fit(1)
    if is_older:
        content = torch.load(tmp_path / "own.ckpt")
        del content["ImageData"]
        torch.save(content, tmp_path / "own.ckpt")
        validation = [31, 34, 9]  # What the release fd3364a held out.
    else:
        add(tmp_path / "pool", range(40, 80))
        assert numbers_in(opened(tmp_path / "pool").held_out_sets()["validation"]) != validation
    with pytest.warns(match="no fingerprint" if is_older else "has changed"):
        assert fit(2, tmp_path / "own.ckpt") == validation


def test_the_command_s_samples_cover_the_classes_of_nearly_sorted_data(tmp_path):
    labels = np.arange(300) // 100
    labels[150] = 0
    np.savez(tmp_path / "set.npz", x=list(map(pixels_of, range(300))), y=labels)
    flags = [f"--data.root={tmp_path}/set.npz", "--samples=30", *CLEAN]
    evaluate(f"{__name__}:three_classes", tmp_path / "out", *flags)
    assert {row["label"] for row in samples(tmp_path / "out")} == {"0", "1", "2"}


def test_the_command_takes_the_label_column(tmp_path):
    add(tmp_path / "set", range(6))
    rows = "".join(f"{number}.png,{number % 2},{number // 2}\n" for number in range(6))
    (tmp_path / "set" / "table.csv").write_text("file,one,other\n" + rows)
    flags = [f"--data.root={tmp_path}/set", "--data.label_column=other", *CLEAN]
    evaluate(f"{__name__}:three_classes", tmp_path / "out", *flags)
    assert sorted(row["label"] for row in samples(tmp_path / "out")) == list("001122")


def test_a_sorted_stream_is_named_in_the_report():
    stream = iter(DataLoader(TensorDataset(torch.rand(90, 1, 8, 8), torch.arange(90) // 30), 10))
    options = dict(measure="robust_accuracy", suite="sdf", l2=0, samples=50, progress=False)
    report = sdf_at.evaluate(three_classes(), stream, **options)
    assert "sorted by class" in " ".join(report.results.warnings)
