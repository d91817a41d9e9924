"""Every pinned release: its files open, its runs resume, and its interface is all still here."""

import json
import re
import shutil
from pathlib import Path

import pytest
import torch
import yaml

from sdf_at.cli import main
from sdf_at.training import AdversarialTraining
from tests.helpers import ROOT, series
from tests.releases import fixtures, interface
from tests.releases.interface import lost

RELEASES = [path.parent for path in sorted(Path(__file__).parent.glob("*/snapshot.json"))]
# What CHANGELOG.md has changed on purpose. tests/golden holds what the recipes amount to now.
CHANGED = re.compile(
    r"/threat was None|/overshoot was 0.0, is 0.8|/minimum_norm/(norm|epsilon) was .*, is None"
    r"|^/cifar10-union/model/clean/epochs|^/(cifar10-l2|finetune-timm)/"
    r"|/arguments/(norm|cap|push|epsilon)/default was .*, is (None|'auto')"
    r"|superdeepfool/arguments/(budget|iterations)/default|robust_accuracy.*/suite/default"
    r"|^/quickstart/callbacks/autoattack|/channels_last was False|/minimum_norm/every_n_epochs"
    r"|^/speedrun-wrn-28-10/callbacks/minimum_norm/samples"
    r"|/--norms? is gone|evaluate/arguments/norms is gone"
    # Members that were pinned with their classes, but that no manual has shown.
    r"|Callback/members/|/members/(threat_adversaries|radius|input_domain|lengths_for|under|moved"
    r"|keeping_to|norm_of_defaults|at_scale|disagreements|trains_for) is gone"
    r"|^/sdf_at.models.\w+/members/name is gone"
)


def unexplained(losses):
    return [loss for loss in losses if not CHANGED.search(loss)]


@pytest.fixture(scope="module", params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def snapshot(release):
    return json.loads((release / "snapshot.json").read_text(encoding="utf-8"))


def test_every_release_is_pinned():
    assert {"03b34e4", "fd3364a", "c3b03c1"} <= {folder.name for folder in RELEASES}


def test_stored_models_give_the_same_logits(release, snapshot):
    for name, logits in snapshot["logits"]["stored"].items():
        torch.testing.assert_close(fixtures.logits(release / name), logits, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("name", fixtures.RUNS)
def test_half_finished_runs_end_as_they_would_have(release, snapshot, name, tmp_path):
    if name not in snapshot["logits"]["finished"]:
        pytest.skip("this release was pinned without such a run")
    folder = shutil.copytree(release / name, tmp_path / name)
    expected, start = torch.tensor(snapshot["logits"]["finished"][name]), fixtures.logits(folder)
    assert main(["train", "--resume", str(folder)]) == 0
    # Another processor rounds otherwise, but by far less than the last epoch moves the logits.
    error = (torch.tensor(fixtures.logits(folder)) - expected).norm()
    assert error < 0.02 * (torch.tensor(start) - expected).norm()
    if name != "run-two-threats":  # It is measured at other radii.
        assert lost(snapshot["logged"], interface.columns(folder / "metrics.csv")) == []


def test_a_resolved_config_keeps_its_values(release):
    stored = yaml.safe_load((release / "config.yaml").read_text())
    assert unexplained(lost(stored | {"format": None}, _any_format(release / "config.yaml"))) == []


def test_recipes_keep_their_meaning(snapshot):
    pinned = {name: config | {"format": None} for name, config in snapshot["recipes"].items()}
    losses = lost(pinned, {name: _any_format(name) for name in pinned})
    assert unexplained(losses) == []


def _any_format(config):
    return interface.resolved(config) | {"format": None}


def compared(folder):
    """Without the statuses, which no release printed."""
    table = interface.printed("compare", folder, "--format", "markdown")
    return re.sub(r", (estimate|checked|too high|to publish) \|", " |", table)


def test_stored_results_give_the_same_figures(release, snapshot):
    table = compared(release / "results")
    rows = snapshot["compared"].splitlines()[2:]
    figures = {cell.strip() for row in rows for cell in row.split("|")[2:]} - {""}
    assert len(figures) > 5 and figures <= {cell.strip() for cell in re.split(r"[|\n]", table)}


def test_stored_scores_give_the_same_rows(release, snapshot):
    if "compared_run" not in snapshot:
        pytest.skip("this release wrote no scores.json")
    table = compared(release / fixtures.FINISHED)  # In which some figures have gained intervals.
    rows = [row.removesuffix(" |") for row in snapshot["compared_run"].splitlines()[2:]]
    assert len(rows) > 5 and [row for row in rows if row not in table] == []


def test_new_results_have_every_key_and_column(release, tmp_path):
    command = ["evaluate", release / fixtures.EXPORT, "--output", tmp_path, *fixtures.EVALUATION]
    assert main(list(map(str, command))) == 0
    pinned, current = (
        {
            "results": interface.keys_of(json.loads((folder / "results.json").read_text())),
            "samples": interface.columns(folder / "samples.csv"),
        }
        for folder in (release / "results", tmp_path)
    )
    assert lost(pinned, current) == []


def test_no_name_or_argument_is_lost(snapshot):
    losses = unexplained(lost(snapshot["names"], interface.public_names(ROOT)))
    assert losses == []


def test_no_flag_is_lost(snapshot):
    losses = lost(snapshot["flags"], interface.flags())
    # Those are read before the parser is built; see test_train_settings.py.
    assert unexplained(loss for loss in losses if ".class_path is gone" not in loss) == []


def test_losses_are_noticed():
    pinned = {"f": {"arguments": {"a": {"required": False, "default": 1}}}, "g": {}}
    current = {
        "f": {"arguments": {"a": {"required": False, "default": 2}, "b": {"required": True}}}
    }
    assert lost(pinned, pinned | {"h": {}}) == []
    assert lost(pinned, current) == [
        "/g is gone",
        "/f/arguments/b is new and required",
        "/f/arguments/a/default was 1, is 2",
    ]


def test_a_run_that_began_with_the_line_search_keeps_it(tmp_path):
    stopped = Path(__file__).parent / "c3b03c1" / "run-published"
    module = AdversarialTraining.load_from_checkpoint(stopped / "last.ckpt")
    assert module.adversary.line_search
    lengths = []
    for name, flags in {"kept": [], "dropped": ["--model.adversary.line_search=false"]}.items():
        folder = shutil.copytree(stopped, tmp_path / name)
        assert main(["train", "--resume", str(folder), *flags]) == 0
        lengths.append(series(folder, "adversary/mean_norm")[-1][1])
    assert lengths[1] > 1.2 * lengths[0]
