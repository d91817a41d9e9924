import csv
import html
import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file

import sdf_at
from sdf_at.cli import main
from sdf_at.data import ImageData
from sdf_at.models import load_model
from sdf_at.report import read_results
from sdf_at.runs.evaluate import workers
from tests.data.readers.test_reading import make_folders
from tests.helpers import Function, classify, linear, train

SMALL = ["--samples", "23", "--batch_size", "10", "--attacks", "deepfool", "sdf-5"]
SMALL += ["--suite", "sdf"]
HOSTILE = ["<img src=x onerror=1>", "=1+$\\frac"]


def evaluate(model, folder, *flags):
    """With only the quickest suite, unless the flags name others."""
    flags = ["--output", folder, "--suite", "sdf", *flags]
    assert main(["evaluate", str(model), *map(str, flags)]) == 0
    return json.loads((folder / "results.json").read_text())


def samples(folder):
    with (folder / "samples.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def report(tiny_run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    evaluate(tiny_run, folder, *SMALL, "--save_examples")
    return folder


def test_results_agree_with_rows_and_examples(tiny_run, report):
    results, rows = json.loads((report / "results.json").read_text()), samples(report)
    examples, model = load_file(report / "adversarial.safetensors"), load_model(tiny_run)
    assert results["format"] == 2 and results["data"]["source"] == "digits" and len(rows) == 23
    assert results["clean"]["correct"] == sum(row["label"] == row["predicted"] for row in rows)
    assert len(results["robust_accuracy"]) == 7 and len(results["minimum_norm"]) == 6
    for entry in results["robust_accuracy"]:
        key = f"{entry['norm']}/sdf/{entry['epsilon']:.6g}"
        fresh = classify(model, examples[key]) == examples["labels"]
        assert fresh.tolist() == [row[f"{key}/robust"] == "1" for row in rows]
        assert entry["accuracy"] == int(fresh.sum()) / 23
    best = [min(float(row["l2/deepfool"]), float(row["l2/sdf-5"])) for row in rows]
    assert best == [float(row["l2/best"]) for row in rows]
    assert results["minimum_norm"][2]["median"] == pytest.approx(np.median([d for d in best if d]))
    assert {path.name for path in report.iterdir()} == {
        "results.json",
        "samples.csv",
        "classes.csv",
        "report.html",
        "adversarial.safetensors",
    }


def test_page_is_self_contained_and_in_order(report):
    page, results = (
        (report / "report.html").read_text(),
        json.loads((report / "results.json").read_text()),
    )
    titles = ["Robust accuracy against ε", "By class", "Attacks", "Geometry", "Curvature"]
    titles += ["Gallery", "Record"]
    assert re.findall("<h2>(.*)</h2>", page) == titles and results["model"]["sha256"] in page
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}


def test_two_processes_give_the_same_rows(tiny_run, report, tmp_path):
    evaluate(tiny_run, tmp_path, *SMALL, "--devices", 2, "--accelerator", "cpu")
    assert samples(tmp_path) == samples(report)


def test_a_stopped_run_carries_on(tiny_run, report, tmp_path, monkeypatch):
    performed, perform = [], workers.perform

    def stopping(subject, measurements, task):
        performed.append(task)
        if len(performed) == 9:
            raise KeyboardInterrupt
        return perform(subject, measurements, task)

    monkeypatch.setattr(workers, "perform", stopping)
    assert main(["evaluate", str(tiny_run), "--output", str(tmp_path), *SMALL]) == 130
    evaluate(tiny_run, tmp_path, *SMALL)
    assert len(performed) == len(set(performed)) + 1 and samples(tmp_path) == samples(report)


def test_other_results_are_not_overwritten(tiny_run, report, fails):
    assert "would replace" in fails("evaluate", tiny_run, "--output", report, "--samples", 3)
    assert "would replace" in fails("evaluate", tiny_run, "--output", tiny_run)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--attacks", "pgd"], "no attack 'pgd'"),
        (["--suite", "aa"], "suite is one of"),
        (["--linf", "8"], "8/255"),
        (["--samples", "0"], "samples"),
        (["--seed", 2**64], "seed"),
        (["--attacks", "ddn", "--threat", "linf:0.1"], "no linf form"),
        (["--data.root", "nowhere"], "does not exist"),
    ],
)
def test_bad_flags(tiny_run, tmp_path, fails, flags, words):
    assert words in fails("evaluate", tiny_run, "--output", tmp_path / "out", *flags)
    assert not (tmp_path / "out").exists()


def two_classes():
    return linear(3 * 6 * 8, 2)


def masked():
    inner = linear(64, 10)
    flat = Function(lambda images: inner(images.detach()) + 0 * images.sum())
    return Function(lambda x: torch.where(x.mean((2, 3)) > 0.31, flat(x), inner(x)))


def test_users_text_stays_text(tmp_path):
    make_folders(tmp_path / "data", HOSTILE, splits=[""])
    evaluate(
        f"{__name__}:two_classes",
        tmp_path / "out",
        "--data.root",
        tmp_path / "data",
        "--threat=l2:0.5",
    )
    page = (tmp_path / "out" / "report.html").read_text()
    assert HOSTILE[0] not in page and all(name in html.unescape(page) for name in HOSTILE)
    assert {row["class"] for row in samples(tmp_path / "out")} == {HOSTILE[0], f"'{HOSTILE[1]}"}


def test_masked_gradients_reach_the_page(tmp_path):
    results = evaluate(
        f"{__name__}:masked", tmp_path, "--data.dataset", "digits", "--threat", "l2:0.5"
    )
    assert re.search(r"gradient is zero at \d+ of 200", " ".join(results["warnings"]))
    page = (tmp_path / "report.html").read_text()
    assert "masked gradients" in page and re.search(
        "Gradients are not zero</td><td[^>]*>FAILED", page
    )
    assert {"name": "batch", "passed": True}.items() <= results["checks"][7].items()


def test_near_chance_names_the_likely_cause(shared, cifar, tmp_path):
    def warnings(name, shift, *flags):
        np.savez(tmp_path / f"{name}.npz", images=cifar[0], labels=(cifar[1] + shift) % 10)
        flags = ("--data.root", tmp_path / f"{name}.npz", "--samples", 64, *flags)
        flags += ("--measure", "minimum_norm", "--attacks", "sdf-1", "--threat", "l2:0.5")
        flags = ("--architecture", "WideResNet,activation=relu", "--mean", 0, "--std", 1, *flags)
        model = shared / "models" / "wrn-10-2-natural.safetensors"
        return " ".join(evaluate(model, tmp_path / name, *flags)["warnings"])

    assert "chance" not in warnings("right", 0)
    assert "likely cause is class order" in warnings("shifted", 1)
    assert "likely cause is normalisation" in warnings("scaled", 0, "--mean", 0, "--std", 255)


def test_validation_images_are_those_that_training_held_out(tiny_run, tmp_path):
    evaluate(tiny_run, tmp_path, "--data.split=validation", "--measure", "curvature")
    held_out = ImageData("digits", validation=33)._sets["validation"]
    assert [int(row["index"]) for row in samples(tmp_path)] == held_out.rows.tolist()


@pytest.mark.parametrize("split", ["test", "validation"])
def test_a_model_is_not_scored_on_the_pool_it_was_trained_on(tmp_path, split):
    for index in range(60):
        (folder := tmp_path / "pool" / "ab"[index % 2]).mkdir(parents=True, exist_ok=True)
        Image.new("L", (8, 8), 4 * index).save(folder / f"{index}.png")
    data = ["--data.root", tmp_path / "pool"]
    run = train(tmp_path / "run", *data, "--data.validation=3")
    results = evaluate(run, tmp_path / "out", *data, "--data.split", split, "--measure=curvature")
    assert results["clean"]["samples"] == 3


def test_compare(tiny_run, report, tmp_path, capsys, fails):
    other = evaluate(
        tiny_run / "clean.ckpt", tmp_path / "b", "--samples", 9, "--measure", "curvature"
    )
    other["model"]["name"] = "a_b|c & 5%"
    (tmp_path / "b" / "results.json").write_text(json.dumps(other), encoding="utf-16")
    for form, name in {
        "terminal": "a_b|c & 5%",
        "markdown": r"a\_b\|c \& 5%",
        "latex": r"a\_b\textbar{}c \& 5\%",
    }.items():
        capsys.readouterr()
        assert main(["compare", str(report), str(tmp_path / "b"), "--format", form]) == 0
        printed = capsys.readouterr()
        assert name in printed.out and "Robust, linf 8/255 (sdf)" in printed.out
        assert f"{100 * other['clean']['accuracy']:.1f}" in printed.out
        assert "not all measured on the same images" in printed.err
    assert "no readable result" in fails("compare", tmp_path)


def trapdoor():
    """Gradients lead to a far boundary, but a first pixel above 0.9 changes the class too."""
    inner = linear(64, 10)
    return Function(lambda x: torch.where(x[:, 0, 0, :1] > 0.9, inner(x).roll(1, 1), inner(x)))


def open_trapdoor(model, images, labels, norm):
    images = images.clone()
    images[:, 0, 0, 0] = 0.95
    return images


def test_the_verdict_counts_what_any_attack_broke(tmp_path):
    images = (torch.rand(20, 1, 8, 8) * 255).round() / 255
    images[:, 0, 0, 0] = 229 / 255
    np.savez(tmp_path / "data.npz", images=images, labels=classify(trapdoor(), images))
    flags = ["--data.root", tmp_path / "data.npz", "--threat", "l2:0.01"]
    flags += ["--attacks", f"{__name__}:open_trapdoor"]
    results = evaluate(f"{__name__}:trapdoor", tmp_path / "out", *flags)
    (row,) = results["robust_accuracy"]
    assert row["accuracy"] > 0.3 and row["worst_case"]["accuracy"] == 0
    assert row["status"] == "too high"
    assert "Robust at l2 0.01<strong>0.0%" in (tmp_path / "out" / "report.html").read_text()


def test_an_attack_that_others_beat_is_called_weak(tiny_run, tmp_path):
    weak = "tests.evaluation.test_minimum_norm:gives_up"
    flags = "--attacks", weak, "sdf-5", "--measure", "minimum_norm", "--samples", 10
    text = " ".join(evaluate(tiny_run, tmp_path, *flags, "--threat", "l2:0.5")["warnings"])
    assert f"{weak} is too weak for this model" in text and "masked" not in text


@pytest.mark.usefixtures("short_autoattack")
def test_auto_runs_by_default_and_gives_the_verdict(tiny_run, tmp_path):
    flags = f"--output {tmp_path} --samples 20 --batch_size 10 --measure robust_accuracy"
    assert main(["evaluate", str(tiny_run), *flags.split(), "--threat", "l2:0.02"]) == 0
    results = json.loads((tmp_path / "results.json").read_text())
    quick, auto = results["robust_accuracy"]
    assert (quick["suite"], auto["suite"]) == ("sdf", "auto")
    assert auto["attacked"]["sdf-4"] == results["clean"]["correct"]
    assert "<b>Checked.</b> Suite auto," in (tmp_path / "report.html").read_text()


class Gained(torch.nn.Sequential):
    def __init__(self):
        super().__init__(*linear(64, 10))

    def forward(self, images):
        if len(list(Path(os.environ["WATCHED"]).glob("*/*.pt"))) > 3:
            raise KeyboardInterrupt
        return super().forward(images * float(os.environ["GAIN"]))


def test_a_model_is_known_by_what_it_computes(tmp_path, monkeypatch, fails):
    flags = ["--data.dataset=digits", "--measure=robust_accuracy", "--threat=l2:0.2"]
    flags += ["--batch_size=10", "--samples=30", "--suite=sdf"]

    def outcomes(gain, folder, watched="none"):
        monkeypatch.setenv("GAIN", gain)
        monkeypatch.setenv("WATCHED", str(tmp_path / watched))
        main(["evaluate", f"{__name__}:Gained", *flags, f"--output={tmp_path / folder}"])
        return (tmp_path / folder / "results.json").exists() and read_results(tmp_path / folder)

    true = outcomes("-1", "whole")
    assert not outcomes("1", "stopped", watched="stopped")
    assert outcomes("-1", "stopped").clean == true.clean != outcomes("1", "other").clean
    command = ["evaluate", f"{__name__}:Gained", *flags, f"--output={tmp_path}/whole"]
    assert "would replace" in fails(*command)


def test_images_are_known_by_their_stored_values_whatever_the_last_bit():
    levels = torch.randint(256, (4, 1, 8, 8)).float()
    assert not torch.equal(levels / 255, levels * (1 / 255))  # A GPU multiplies.
    hashes = {
        sdf_at.evaluate(linear(64, 3), images, measure="curvature").results.data.sha256
        for images in (levels / 255, levels * (1 / 255))
    }
    assert len(hashes) == 1


def test_with_no_labels_there_is_no_accuracy(tmp_path):
    options = {"threat": "l2:0.05", "suite": "sdf", "measure": "robust_accuracy"}
    report = sdf_at.evaluate(linear(64, 3), torch.rand(9, 1, 8, 8), **options)
    page = (report.save(tmp_path) / "report.html").read_text()
    assert json.loads((tmp_path / "results.json").read_text())["clean"]["accuracy"] is None
    for text in (repr(report), page):
        assert "Stable at l2 0.05" in text and "Clean accuracy" not in text


def test_a_lone_folder_that_names_no_class_is_refused(tmp_path, fails):
    make_folders(tmp_path / "data", classes=["holiday"], splits=["test"])
    assert "'holiday'" in fails("evaluate", "mnist-l2", "--data.root", tmp_path / "data")
