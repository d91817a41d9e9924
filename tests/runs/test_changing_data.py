"""What the commands and a user's own Trainer do about the order, overlap and changes of data."""

import json
import os

import numpy as np
import pytest
import torch
from lightning import Trainer
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset

import sdf_at
from sdf_at.cli import main
from sdf_at.data import ImageData
from sdf_at.models import load_model
from sdf_at.training import AdversarialTraining
from tests.data.test_stable_splits import add, as_array, numbers_in, opened, pixels_of
from tests.helpers import TINY_CONFIG, linear, train
from tests.runs.evaluate.test_evaluate import evaluate, samples

SHORT = ["--model.clean.epochs=1", "--model.adversarial.epochs=0", "--data.workers=0"]
SHORT += ["--data.validation=null", "--callbacks.minimum_norm.samples=0"]
CLEAN = ["--measure", "robust_accuracy", "--l2", "0"]


def three_classes():
    return linear(64, 3)


def notes_of(run):
    return " ".join(json.loads((run / "results.json").read_text())["warnings"])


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


def test_extra_data_that_holds_test_images_keeps_them_out_of_the_run_and_of_evaluate(tmp_path):
    pool, extra = add(tmp_path / "pool", range(120)), as_array(tmp_path / "extra", range(60))
    run = train(tmp_path / "run", f"--data.root={pool}", f"--data.extra={extra}", *SHORT)
    record, own = load_model(run).card.data, json.loads((run / "results.json").read_text())
    assert "among the extra images, so they are left out" in notes_of(run)
    results = evaluate(run, tmp_path / "out", f"--data.root={pool}", *CLEAN)
    unseen = record.counts["test"] - record.leaked
    assert record.leaked and results["clean"]["samples"] == own["clean"]["samples"] == unseen


def test_python_scores_no_more_of_a_run_s_own_data_than_the_command_does(tmp_path):
    images, labels = np.array([pixels_of(n) for n in range(90)]), np.arange(90) % 3
    run = train(tmp_path / "run", f"--data.root={as_array(tmp_path / 'pool')}", *SHORT)
    options = dict(measure="robust_accuracy", suite="sdf", threat="l2:0", progress=False)

    def scored(rows):
        return sdf_at.evaluate(run, images[rows], labels[rows], **options).results.clean.samples

    assert [scored(rows) for rows in (slice(None), slice(40), slice(82, None))] == [9, 9, 8]
    for rows in (slice(9, None), slice(9, 82)):
        with pytest.raises(sdf_at.InputError, match="was trained on these images"):
            scored(rows)


def test_a_split_with_only_training_images_is_refused(tmp_path, fails):
    pool, extra = add(tmp_path / "pool", range(60)), as_array(tmp_path / "extra", range(60))
    flags = f"--data.root={pool}", f"--data.extra={extra}", f"--output={tmp_path}/run"
    assert "are training images too" in fails("train", "--config", TINY_CONFIG, *flags, *SHORT)


def test_a_fine_tune_on_a_grown_pool_holds_out_what_its_source_did(tmp_path, fails):
    pool = add(tmp_path / "pool", range(60))
    source = train(tmp_path / "source", f"--data.root={pool}", *SHORT)
    for number, path in enumerate(sorted(add(pool, range(60, 200)).glob("*/*.png"))):
        path.rename(path.with_stem(f"renamed {number}"))
    flags = [f"--data.root={pool}", f"--finetune={source}", *SHORT]
    tuned = train(tmp_path / "tuned", *flags)
    assert load_model(tuned).card.data.held_out == load_model(source).card.data.held_out
    command = ["train", "--config", TINY_CONFIG, *flags, "--data.validation=50"]
    assert "--data.validation 4" in fails(*command, f"--output={tmp_path}/more")


def test_a_pool_that_was_saved_again_as_jpeg_is_kept_to_its_test_split(tmp_path):
    pool = add(tmp_path / "pool", range(60))
    run = train(tmp_path / "run", f"--data.root={pool}", *SHORT)
    for path in pool.glob("*/*.png"):
        Image.open(path).save(path.with_suffix(".jpg"), quality=70)
        path.unlink()
    results = evaluate(run, tmp_path / "out", f"--data.root={pool}", *CLEAN)
    assert results["clean"]["samples"] == load_model(run).card.data.counts["test"]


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
        assert numbers_in(opened(tmp_path / "pool").val_dataloader().dataset) != validation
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


def test_a_run_is_scored_by_the_column_that_it_was_trained_on(tmp_path):
    pool, root = add(tmp_path / "set", range(60)), f"--data.root={tmp_path}/set/table.csv"
    rows = "".join(f"{number}.png,{number % 2},{number % 3}\n" for number in range(60))
    (pool / "table.csv").write_text("file,label,grade\n" + rows)
    run = train(tmp_path / "run", root, "--data.label_column=grade", *SHORT)
    evaluate(run, tmp_path / "out", root, *CLEAN)
    assert sorted(row["label"] for row in samples(tmp_path / "out")) == list("00011")
    other = as_array(tmp_path / "other", range(100, 130))
    assert evaluate(run, tmp_path / "new", f"--data.root={other}", *CLEAN)["clean"]["samples"] == 30


def test_a_sorted_stream_is_measured_on_all_its_classes():
    stream = iter(DataLoader(TensorDataset(torch.rand(90, 1, 8, 8), torch.arange(90) // 30), 10))
    options = dict(measure="robust_accuracy", suite="sdf", l2=0, samples=50, progress=False)
    report = sdf_at.evaluate(three_classes(), stream, **options)
    assert min(one.samples for one in report.results.classes) > 10


def test_new_pictures_get_the_size_of_the_training_pictures(tmp_path):
    run = train(tmp_path / "run", f"--data.root={add(tmp_path / 'old', range(60))}", *SHORT)
    for path in add(tmp_path / "new", range(60, 70)).glob("*/*.png"):
        Image.open(path).resize((24, 24), Image.NEAREST).save(path)
    flags = [f"--data.root={tmp_path}/new", *CLEAN]
    sized = evaluate(run, tmp_path / "sized", *flags, "--data.image_size=8")
    assert evaluate(run, tmp_path / "plain", *flags)["data"] == sized["data"]


@pytest.mark.parametrize("make", [add, as_array], ids=["pictures", "array"])
def test_a_larger_test_part_stays_unseen_by_all_that_follows(make, tmp_path, fails):
    root = f"--data.root={make(tmp_path / 'pool', range(200))}"
    run = train(tmp_path / "run", root, "--data.test=0.3", *SHORT)
    card = load_model(run).card
    assert card.data.counts["test"] == pytest.approx(60, abs=15)
    assert (
        evaluate(run, tmp_path / "out", root, *CLEAN)["clean"]["samples"]
        == card.data.counts["test"]
    )

    tune = ["--finetune", run, root, "--data.validation=null", "--model.adversarial.epochs=1"]
    tuned = load_model(train(tmp_path / "tuned", *tune, "--data.test=0.3")).card
    assert tuned.data.held_out == card.data.held_out
    again = ["train", "--config", TINY_CONFIG, "--output", tmp_path / "other"]
    assert "data.test" in fails(*again, *tune, "--data.test=0.5")
    assert "data.test" in fails("train", "--resume", run, "--data.test=0.5")
    assert "data.test" in fails(*again, "--data.test=0.3")  # The digits have a test split.
