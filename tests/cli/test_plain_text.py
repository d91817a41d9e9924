"""Users' text stays text in the terminal, in Markdown and in LaTeX."""

import io
import shutil
import sys
import unicodedata

import pytest
from hypothesis import given, strategies as st
from rich.console import Console

from sdf_at._core.text import printing_plain_text
from sdf_at.cli import main
from sdf_at.report.table import Table

HOSTILE = "a\x1b[2J\x9b31m\r\x07\u202e\udce9é"
SPELT_OUT = r"a\x1b[2J\x9b31m\r\x07\u202e\udce9é"


def controls(text):
    return [c for c in text if unicodedata.category(c) in ("Cc", "Cs") and c not in "\n\t"]


@given(st.text(st.sampled_from(HOSTILE + "\n|&\\") | st.characters()))
def test_a_cell_stays_one_cell_of_text(text):
    table, console = Table(text, [text, "b"], [[text, "1"]]), Console(file=io.StringIO())
    console.print(table.rich())
    assert not controls(console.file.getvalue() + table.markdown() + table.latex())
    assert table.markdown().count("\n") == 3 and table.latex().count("\n") == 7


def test_latex_sets_what_was_typed():
    assert "{*}a-{}-b" in Table("", ["name"], [["*a--b"]]).latex()


@pytest.mark.parametrize("form", ["terminal", "markdown", "latex"])
def test_a_folder_s_name_in_a_table(tiny_run, tmp_path, capsys, form):
    folder = shutil.copytree(tiny_run, tmp_path / HOSTILE)
    assert main(["compare", str(folder), "--format", form]) == 0
    printed = "".join(capsys.readouterr())
    assert "x1b" in printed and not controls(printed)


def test_names_in_messages_and_errors(tiny_run, tmp_path, capsys, fails):
    assert main(["export", str(tiny_run), str(tmp_path / f"{HOSTILE}.safetensors")]) == 0
    assert SPELT_OUT in capsys.readouterr().out
    assert SPELT_OUT in fails("train", "--resume", HOSTILE)
    with pytest.raises(SystemExit):
        main(["compare", "a", f"--{HOSTILE}"])
    assert SPELT_OUT in capsys.readouterr().err


def test_a_stream_that_takes_only_ascii(monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["train", "--resume", "café"]) == 2
    stream.seek(0)
    assert r"caf\xe9" in stream.read()


def test_other_packages_may_still_draw(capsys):
    with printing_plain_text():
        print("\r\x1b[1m", end="")
    assert capsys.readouterr().out == "\r\x1b[1m"
