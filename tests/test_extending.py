"""A new norm and a new measurement are each written in one place, as docs/extending.md says."""

import re
import sys
from types import ModuleType

import pytest

from sdf_at._core.norms import NORMS
from sdf_at.cli import main
from sdf_at.report import read_results
from tests.helpers import ROOT, series, train
from tests.releases.interface import printed


@pytest.fixture
def toy(monkeypatch):
    """The page's own example, as the module `toy`."""
    page = (ROOT / "docs/extending.md").read_text(encoding="utf-8")
    (code,) = [one for one in re.findall("```python\n(.*?)```", page, re.S) if "(Norm)" in one]
    monkeypatch.setitem(sys.modules, "toy", module := ModuleType("toy"))
    exec(code, vars(module))
    monkeypatch.setitem(NORMS, "l4", module.L4())


def test_they_work_in_training_evaluate_and_compare(toy, tmp_path):
    run, results = tmp_path / "run", tmp_path / "results"
    closing = "--callbacks.autoattack_l4={samples: 4, suite: auto}"
    train(
        run, "--threat=l4:0.2", "--model.adversary.cap=0.25", "--measure=[toy:Confidence]", closing
    )
    assert 0 < series(run, "adversary/mean_norm")[-1][1] <= 0.25
    assert (
        len(series(run, "val/l4/robust_accuracy")) == len(series(run, "val/Confidence/mean")) == 4
    )
    closed = {metric.key: metric.value for metric in read_results(run).metrics}
    assert "auto_reduced/l4_0.2" in closed  # AutoAttack has no such norm, and that is said.
    flags = ["--samples=7", "--measure", "robust_accuracy", "toy:Confidence", f"--output={results}"]
    assert main(["evaluate", str(run), *flags]) == 0
    (confidence,) = read_results(results).other_metrics
    assert confidence.value == pytest.approx(closed["Confidence/mean"], rel=1e-4)
    table = printed("compare", run, results, "--format=markdown")
    for row in ("Mean confidence", r"Robust, l4 0.2 \(auto \(reduced\)\)"):
        assert re.search(rf"\| {row} \| \d[^|]* \| \d[^|]* \|", table)


def test_few_files_name_a_norm():
    naming = [f.name for f in (ROOT / "sdf_at").rglob("*.py") if '"linf"' in f.read_text("utf-8")]
    assert "norms.py" in naming and len(naming) <= 8, naming
