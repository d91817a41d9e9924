import re
import shutil

import pytest

from sdf_at.cli import main
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    return [
        pytest.param(code, id=page.name)
        for page in PAGES
        for code in re.findall(f"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
    ]


@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples_run(code, tiny_run, tmp_path, monkeypatch):
    shutil.copytree(tiny_run, tmp_path / "checkpoints" / "tour")
    monkeypatch.chdir(tmp_path)
    exec(code, {"__name__": "example"})


@pytest.mark.parametrize("text", blocks("yaml"))
def test_config_examples_parse(text, tmp_path):
    (tmp_path / "example.yaml").write_text(text)
    assert main(["train", "--config", str(tmp_path / "example.yaml"), "--print_config"]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
