import json
import shutil
import statistics

import pytest
import yaml

from sdf_at.cli import main
from sdf_at.report import ResultFolder, read_results, summary_text
from tests.helpers import ROOT
from tests.releases.fixtures import FINISHED

RELEASED = ROOT / "tests" / "releases" / "03b34e4"


@pytest.fixture
def compare(capsys):
    """The table's rows under their labels."""

    def run(*arguments):
        capsys.readouterr()
        assert main(["compare", *map(str, arguments), "--format", "markdown"]) == 0
        lines = capsys.readouterr().out.splitlines()
        rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
        return {row[0]: row[1:] for row in rows}

    return run


@pytest.fixture
def variant(tiny_run, tmp_path):
    """The tiny run's folder, with another seed, clean accuracy and data settings."""

    def make(name, seed, accuracy, images="ab", settings=None, **data):
        (folder := tmp_path / name).mkdir()
        shutil.copy(tiny_run / "metrics.csv", folder)
        config = yaml.safe_load((tiny_run / "config.yaml").read_text())
        config |= {"seed": seed, "output": name, "data": config["data"] | data}
        for section, changed in (settings or {}).items():
            config[section] |= changed
        (folder / "config.yaml").write_text(yaml.safe_dump(config))
        stored = json.loads((tiny_run / "results.json").read_text())
        stored["clean"] |= {"accuracy": accuracy, "samples": 20}
        stored["data"] |= {"sha256": images, "source": data.get("root", "digits")}
        (folder / "results.json").write_text(json.dumps(stored))
        return folder

    return make


def test_seeds_are_grouped(compare, variant):
    accuracies = [0.5, 0.6, 0.8]
    seeds = [variant(f"sdf-seed{seed}", seed, one) for seed, one in enumerate(accuracies)]
    table = compare(*seeds, variant("flipped", 3, 0.25, flip=True), seeds[0])
    deviation = 100 * statistics.stdev(accuracies)
    assert table[""] == ["sdf", "flipped"]
    assert table["Clean"] == [
        f"63.3 ± {deviation:.1f}%",
        "25.0% (11.2 to 46.9)",
    ]
    assert table["Seeds (mean ± standard deviation)"] == ["0, 1, 2", "3"]
    assert not any("differ" in label for label in table)
    assert [cell[:5] for cell in compare(*seeds, "--separate")["Clean"]] == [
        "50.0%",
        "60.0%",
        "80.0%",
    ]


def test_a_repeated_seed_is_no_second_seed(compare, variant):
    assert len(compare(variant("a", 0, 0.5), variant("b", 0, 0.5))["Clean"]) == 2


def test_other_data_is_stated_in_the_table(compare, variant, tmp_path):
    table = compare(variant("a", 0, 0.5), variant("b", 1, 0.5, images="0f", root="photos"))
    assert table["The data differ"] == ["set 1", "set 2"] and table["Data"][1].startswith("photos")
    (older := tmp_path / "older").mkdir()
    shutil.copy(RELEASED / "run-ema" / "config.yaml", older)
    (older / "metrics.csv").write_text("step,test/accuracy\n4,0.9\n")
    assert "The data may differ" in compare(variant("c", 0, 0.5), older)


def test_runs_are_compared_by_their_test_images_not_by_their_data_s_name(compare, variant):
    first = variant("a", 0, 0.5)
    assert "The data differ" in compare(first, variant("changed", 1, 0.5, images="0f"))
    assert "The data differ" not in compare(first, variant("moved", 1, 0.5, root="elsewhere"))


def test_seeds_may_differ_in_what_cannot_change_the_weights(compare, variant):
    quieter = {"trainer": {"log_every_n_steps": 7, "check_val_every_n_epoch": 2}}
    quieter["callbacks"] = {"curvature": {"samples": 9}}
    clipped = variant("c", 2, 0.5, settings={"trainer": {"gradient_clip_val": 1.0}})
    table = compare(variant("a", 0, 0.5), variant("b", 1, 0.6, settings=quieter), clipped)
    assert table["Seeds (mean ± standard deviation)"] == ["0, 1", "2"]


@pytest.mark.parametrize("lost", [["results.json"], ["results.json", "metrics.csv"]])
def test_a_run_that_crashed_is_shown_and_stops_nothing(compare, variant, tmp_path, lost):
    runs = [variant(f"run-{seed}", seed, 0.5) for seed in range(3)]
    for name in lost:
        (runs[2] / name).unlink()
    table = compare(*runs)
    assert table["Failed or unfinished"] == ["", "seed 2"] and table["Clean"] == ["50.0 ± 0.0%", ""]
    assert not any("differ" in label for label in table)
    assert compare(*runs, "--output", tmp_path / "paper")["seed 2"][1] == ""


def test_an_older_run_s_log_alone_gives_the_same_figures(compare, tmp_path):
    run = RELEASED.with_name("c3b03c1") / FINISHED
    for name in ("metrics.csv", "config.yaml"):
        shutil.copy(run / name, tmp_path)
    table = compare(run, tmp_path)
    robust = [cells for label, cells in table.items() if label.startswith(("Robust", "Median"))]
    assert len(robust) > 2 and all(one.split()[0] == other.split()[0] for one, other in robust)


def test_a_released_run_is_read(compare, tmp_path):
    shutil.copy(RELEASED / "run-ema" / "config.yaml", tmp_path)
    columns = "step,test/accuracy,test/apgd_reduced/linf_8_255,test/apgd_reduced/linf_samples"
    (tmp_path / "metrics.csv").write_text(f"{columns}\n4,0.9,0.5,100\n")
    table = compare(tmp_path)
    assert table["Clean"] == ["90.0%"]
    assert table["Robust, linf 8/255 (apgd (reduced))"] == [
        "50.0% (40.4 to 59.6), 100 images, estimate"
    ]


def test_an_unfinished_or_spoilt_run_is_named(tiny_run, tmp_path, fails):
    (tmp_path / "metrics.csv").write_text("step,train/loss\n1,2.0\n")
    assert "config.yaml" in fails("compare", tmp_path)
    shutil.copy(tiny_run / "config.yaml", tmp_path)
    assert "no results" in fails("compare", tmp_path)
    (tmp_path / "metrics.csv").write_text("step,test/accuracy\n1,high\n")
    assert "no readable run" in fails("compare", tmp_path)


def test_linf_distances_are_also_given_in_the_radius_s_units(compare):
    table = compare(RELEASED / "results")
    levels, plain = table["Median linf × 255 (best)"], table["Median linf (best)"]
    assert float(levels[0]) == pytest.approx(255 * float(plain[0]), 1e-3)
    assert "0.907/255" in summary_text(read_results(RELEASED / "results"))


def test_another_program_s_config_beside_a_model_is_no_run(tmp_path):
    (tmp_path / "config.yaml").write_text("seed: 5")
    (tmp_path / "model.pt").touch()
    stored = json.loads((RELEASED / "results" / "results.json").read_text())
    stored["model"]["source"] = str(tmp_path / "model.pt")
    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "results.json").write_text(json.dumps(stored))
    assert ResultFolder.read(tmp_path / "a").run is None
