import csv
import json
import re
import shutil
import subprocess

import numpy as np
import pytest
import torch
import yaml

from sdf_at import evaluate
from sdf_at.cli import main
from sdf_at.evaluation import Accuracy
from sdf_at.report import read_metrics
from tests.helpers import ROOT, Function

ROBUST, IMAGES = "Robust, l2 0.5 (sdf-3+pgd)", 400
PGD = {"class_path": "sdf_at.training.PGD", "init_args": {"steps": 3}}
HOSTILE = r"_a$b & 5% <i>\x|=1"


def rows_of(file):
    with file.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def first(count):
    return vars(Accuracy.of(torch.arange(IMAGES) < count))


@pytest.fixture
def run(tiny_run, tmp_path):
    """The tiny run with other settings, in which the first `robust` of 400 images are robust."""

    def make(name, seed, robust, images="ab", is_masked=False, **model):
        (folder := tmp_path / name).mkdir()
        shutil.copy(tiny_run / "metrics.csv", folder)
        config = yaml.safe_load((tiny_run / "config.yaml").read_text())
        config |= {"seed": seed, "output": name, "model": config["model"] | model}
        (folder / "config.yaml").write_text(yaml.safe_dump(config))
        stored = json.loads((tiny_run / "results.json").read_text()) | {"warnings": []}
        stored["data"]["sha256"] = images
        stored["checks"] = [{"name": "black_box", "claim": "", "passed": not is_masked}]
        stored["clean"] = first(352 + 4 * seed)
        stored["robust_accuracy"][0] |= first(robust) | {"worst_case": first(robust)}
        stored["robust_accuracy"][0]["status"] = "checked"
        (folder / "results.json").write_text(json.dumps(stored))
        return folder

    return make


@pytest.fixture
def seeds(run):
    def make(name, counts, **options):
        return [run(f"{name}{seed}", seed, count, **options) for seed, count in enumerate(counts)]

    return make


def verdicts(folder, metric=ROBUST):
    rows = rows_of(folder / "differences.csv")
    return [row["verdict"] for row in rows if row["metric"] == metric]


def winners(folder):
    rows = rows_of(folder / "results.csv")
    return [(row["experiment"], row["metric"]) for row in rows if row["winner"] == "1"]


def test_two_recipes_become_a_results_section(seeds, tmp_path, capsys):
    runs = seeds("a", [200, 204, 208]) + seeds("b", [100, 104, 108], adversary=PGD, awp=0.1)
    folder = tmp_path / "paper"
    names = ["--names", "Ours", HOSTILE]
    assert main(["compare", *map(str, runs), "--output", str(folder), *names]) == 0
    assert "Warning" not in capsys.readouterr().err
    latex, page = ((folder / name).read_text() for name in ("results.tex", "comparison.html"))
    assert r"Ours & 3 & 89.0 $\pm$ 1.0 & \textbf{51.0 $\pm$ 1.0}" in latex
    assert "Weakest status &  &  & checked" in latex
    assert latex.count("textbf") == 1 and "also differ in model.awp" in latex
    assert "**51.0 ± 1.0**" in (folder / "results.md").read_text() and "<b>51.0 ± 1.0</b>" in page
    assert "&lt;i&gt;" in page and "<i>" not in page
    assert all((folder / link).is_file() for link in re.findall('href="(.*?)"', page))
    _, robust = rows_of(folder / "differences.csv")
    half = 2.776445 * 0.01 * (2 / 3) ** 0.5
    assert [float(robust[key]) for key in ("low", "high")] == pytest.approx(
        [0.25 - half, 0.25 + half]
    )
    charts = list(folder.glob("*.pdf"))
    assert {pdf.name.partition("-")[0] for pdf in charts} == {"radius", "clean", "passes", "time"}
    for pdf in charts:
        content = pdf.read_bytes()
        assert b"/FontFile2" in content and b"/Type3" not in content
        assert re.search(rb"/MediaBox \[ 0 0 234 ", content)  # 3.25 inches.
        assert pdf.with_suffix(".svg").read_text().count("&lt;i&gt;") == 1  # In its legend.
        assert {row["experiment"] for row in rows_of(pdf.with_suffix(".csv"))} == {"Ours", HOSTILE}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_tables_compile(seeds, paper):
    runs = seeds("a", [200, 204], is_masked=True) + seeds("b", [90, 300], awp=0.1)
    folder = paper(*runs, "--names", "[1] *é--^~{", HOSTILE)
    preview = (folder / "preview.tex").read_text()
    (folder / "tables.tex").write_text(re.sub(r"\\includegraphics.*", "", preview))
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, check=False)
    assert done.returncode == 0 and b"Overfull" not in done.stdout, done.stdout


def test_experiments_are_named_by_what_differs(run, paper):
    longer = {"class_path": "sdf_at.training.PGD", "init_args": {"steps": 7}}
    runs = [run("a", 0, 9), run("b", 0, 9, adversary=PGD), run("c", 0, 9, adversary=longer)]
    runs += [run("d", 0, 9, adversarial={"epochs": 0}), run("e", 1, 9, adversary=PGD)]

    def names(arguments):
        rows = rows_of(paper(*arguments) / "results.csv")
        return [row["experiment"] for row in rows if row["metric"] == "Clean"]

    assert names(runs) == [
        "SuperDeepFool", "PGD, adversary steps 3", "PGD, adversary steps 7", "No adversary"
    ]  # fmt: skip
    assert names([runs[1], runs[4], "--separate"]) == ["seed 0", "seed 1"]
    assert names([runs[0], run("again", 0, 9)]) == ["a", "again"]


def test_seeds_that_overlap_have_no_winner(seeds, paper):
    folder = paper(*seeds("a", [100, 200, 300]), *seeds("b", [90, 150, 210], adversary=PGD))
    assert float(rows_of(folder / "differences.csv")[1]["p_over_images"]) < 1e-6
    assert verdicts(folder) == ["may be chance"] and not winners(folder)


def test_one_seed_cannot_win(run, paper):
    folder = paper(run("a", 0, 300), run("b", 0, 100, adversary=PGD))
    assert verdicts(folder) == ["needs more seeds"] and not winners(folder)


def test_a_winner_is_above_all_the_others(seeds, paper):
    top, low = seeds("a", [300, 302, 304]), seeds("b", [100, 102, 104], adversary=PGD)
    assert winners(paper(*low, *top)) == [("SuperDeepFool", ROBUST)]
    assert not winners(paper(*low, *top, *seeds("c", [299, 302, 303], awp=0.1)))


def test_a_figure_whose_check_failed_cannot_win(seeds, paper):
    masked = seeds("a", [300, 302, 304], is_masked=True)
    folder = paper(*masked, *seeds("b", [100, 102, 104], adversary=PGD))
    assert verdicts(folder) == ["figure in doubt"] and not winners(folder)
    assert "75.5 ± 0.5†" in (folder / "results.md").read_text()


def test_other_images_are_not_tested_and_every_file_says_so(seeds, paper, capsys):
    other = seeds("b", [100, 102, 104], images="0f", adversary=PGD)
    folder = paper(*seeds("a", [300, 302, 304]), *other)
    assert verdicts(folder) == ["other images"] and not winners(folder)
    assert "Warning: The images differ" in capsys.readouterr().err
    texts = [f for f in folder.iterdir() if f.suffix in (".tex", ".md", ".csv", ".html")]
    assert [f.name for f in texts if "The images differ" not in f.read_text()] == ["preview.tex"]


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [('"epsilon": 0.5', '"epsilon": 0.25', "threat models"), ('"sdf-3', '"apgd', "suites")],
)
def test_other_threat_models_or_suites_share_no_column(run, paper, capsys, old, new, said):
    first, second = run("a", 0, 300), run("b", 0, 100, adversary=PGD)
    (second / "results.json").write_text((second / "results.json").read_text().replace(old, new))
    folder = paper(first, second)
    assert [row["metric"] for row in rows_of(folder / "differences.csv")] == ["Clean"]
    assert f"Warning: The {said} differ" in (folder / "results.tex").read_text()
    capsys.readouterr()
    assert main(["compare", str(first), str(second)]) == 0
    assert f"The {said} differ" in capsys.readouterr().err


def test_curves_hold_the_run_s_own_numbers(tiny_run, paper):
    folder, log = paper(tiny_run), read_metrics(tiny_run / "metrics.csv")

    def logged(key):
        return np.array([float(row[key]) for row in log if row[key]])

    def drawn(name, key):
        return np.array([float(row[key]) for row in rows_of(folder / f"{name}.csv")])

    attack = logged("adversary/forwards") + logged("adversary/backwards")
    assert drawn("passes-clean", "passes") == pytest.approx(128 * np.cumsum([2, 2, *2 + attack]))
    seconds = np.cumsum(128 / logged("speed/images_per_second"))
    assert drawn("time-robust-l2-0_5", "seconds") == pytest.approx(seconds)
    assert drawn("time-robust-l2-0_5", "mean") == pytest.approx(logged("val/l2/robust_accuracy"))


def test_a_curve_is_never_above_the_table(run, paper):
    folder = run("a", 0, 100)
    stored = json.loads((folder / "results.json").read_text())
    stored["minimum_norm"][0]["curve"] = [[0, 0.9], [0.3, 0.8], [2, 0.1]]
    (folder / "results.json").write_text(json.dumps(stored))
    rows = rows_of(paper(folder) / "radius-l2.csv")
    curve = {float(row["radius"]): float(row["mean"]) for row in rows}
    assert (curve[0], curve[0.5], curve[2]) == (0.9, 0.25, 0.1)
    assert list(curve.values()) == sorted(curve.values(), reverse=True)


def test_released_results_are_paired_through_their_samples(paper):
    releases = ROOT / "tests" / "releases"
    folder = paper(releases / "03b34e4" / "results", releases / "fd3364a" / "results")
    assert {row["verdict"] for row in rows_of(folder / "differences.csv")} == {"may be chance"}
    folder = paper(releases / "fd3364a" / "run-finished", releases / "fd3364a" / "results")
    assert "The images" in (folder / "results.md").read_text()


def test_only_an_earlier_comparison_is_replaced(run, paper, fails, tmp_path):
    first = run("a", 0, 9)
    folder = paper(first, run("b", 0, 9, adversary=PGD))
    (folder / "thesis.tex").write_text("mine")
    paper(first)
    assert not (folder / "differences.tex").exists() and (folder / "thesis.tex").exists()
    (folder / "differences.tex").write_text("mine")
    before = (folder / "results.tex").read_text()
    assert "differences.tex" in fails("compare", first, tmp_path / "b", "--output", folder)
    assert (folder / "results.tex").read_text() == before
    assert "needs 2 different" in fails("compare", first, tmp_path / "b", "--names", "x", "x")


def test_evaluations_lead_with_their_strongest_suite(tmp_path, paper, short_autoattack):
    images = torch.tensor([[0.9, 0.1]] * 12 + [[0.55, 0.45], [0.1, 0.9]])
    labels = torch.tensor([0] * 13 + [1])
    options = {"threat": "linf:0.1", "suite": ["auto", "sdf"], "measure": "robust_accuracy"}
    for name, shift in (("wide", 0), ("narrow", 0.7)):
        model = Function(lambda x, shift=shift: 10 * (x + torch.tensor([0, shift])))
        evaluate(model, images, labels, name=name, progress=False, **options).save(tmp_path / name)
    folder = paper(tmp_path / "narrow", tmp_path / "wide")
    assert winners(folder) == [("wide", "Robust, linf 0.1 (auto (reduced))")]
    difference = rows_of(folder / "differences.csv")[1]
    assert float(difference["p_over_images"]) == pytest.approx(2 / 2**12) and not difference["low"]
    stored = json.loads((file := tmp_path / "narrow" / "results.json").read_text())
    file.write_text(json.dumps(stored | {"surrogate": stored["model"]}))
    folder = paper(tmp_path / "narrow", tmp_path / "wide")
    assert verdicts(folder, difference["metric"]) == ["other attacks"] and not winners(folder)


def test_a_name_is_no_formula_in_a_header(run, paper):
    folder = paper(run("a", 0, 300), run("b", 0, 100, awp=0.1), "--names", "=1+1", "+EMA")
    assert list(rows_of(folder / "settings.csv")[0])[1:3] == ["'=1+1", "'+EMA"]


def test_a_collapsed_seed_is_named_in_the_table_that_counts_it(seeds, paper):
    runs = seeds("a", [200, 20])
    stored = json.loads((runs[1] / "results.json").read_text())
    (runs[1] / "results.json").write_text(json.dumps(stored | {"failures": ["It collapsed."]}))
    assert "A run failed: a1" in (paper(*runs) / "results.tex").read_text()


def test_results_with_no_labels_have_no_clean_accuracy(tmp_path, paper):
    images = torch.tensor([[0.9, 0.1], [0.55, 0.45], [0.1, 0.9], [0.2, 0.8]])
    options = {"threat": "linf:0.1", "suite": "sdf", "measure": "robust_accuracy"}
    evaluate(Function(lambda x: 10 * x), images, progress=False, **options).save(tmp_path / "a")
    folder = paper(tmp_path / "a")
    assert "Clean" not in (folder / "all-metrics.md").read_text()
    assert [float(row["mean"]) for row in rows_of(folder / "radius-linf.csv")] == [1, 0.75]


@pytest.mark.parametrize(
    ("factor", "lost", "verdict"),
    [(1.2, 0, "real"), (1.0001, 0, "may be chance"), (0.95, 100, "not on shared images")],
)
def test_distances_are_paired_by_image(factor, lost, verdict, seeds, paper):
    """A model that loses its nearest images has a larger median, and is no more robust."""
    usual, runs = np.linspace(0.1, 1, IMAGES), seeds("a", [200] * 3) + seeds("b", [200] * 3, awp=1)
    for place, folder in enumerate(runs):
        distances = usual * (1 + 0.01 * (place % 3))
        if place >= 3:
            distances = factor * distances * (np.arange(IMAGES) >= lost)
        distances[-1] = np.inf
        stored = json.loads((folder / "results.json").read_text())
        stored["minimum_norm"][0] |= {
            "samples": IMAGES,
            "median": np.median(distances[distances > 0]),
        }
        (folder / "results.json").write_text(json.dumps(stored))
        (folder / "samples.csv").write_text("\n".join(["l2/sdf-3", *map(str, distances)]))
    folder = paper(*runs, "--columns", "median")
    assert verdicts(folder, "Median l2 (sdf-3)") == [verdict]
    assert bool(winners(folder)) == (verdict == "real")
