import pytest

from sdf_at.cli import main
from sdf_at.report.charts import Chart


@pytest.fixture
def paper(tmp_path, monkeypatch):
    """The folder that `compare` wrote. Drawing is slow, so only one test does it."""
    monkeypatch.setattr(Chart, "render", lambda *_: b"")

    def write(*arguments):
        assert main(["compare", *map(str, arguments), "--output", str(tmp_path / "paper")]) == 0
        return tmp_path / "paper"

    return write
