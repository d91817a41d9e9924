"""Users' text stays text in the terminal, in Markdown and in LaTeX."""

import ast
import csv
import io
import os
import shutil
import subprocess
import sys
import unicodedata
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from hypothesis import given, strategies as st
from rich.console import Console

from sdf_at import evaluate
from sdf_at._core.text import shell_command
from sdf_at.cli import main
from sdf_at.report import print_results
from sdf_at.report.table import Table, csv_text
from tests.helpers import ROOT, Function

HOSTILE = "a\x1b[2J\x9b31m\r\x07\u202e\udce9é"
SPELT_OUT = r"a\x1b[2J\x9b31m\r\x07\u202e\udce9é"


def controls(text):
    return [c for c in text if unicodedata.category(c) in ("Cc", "Cs") and c not in "\n\t"]


def test_only_one_file_prints_or_quotes_a_command():
    unguarded = {"print", "shlex.join", "shlex.quote", "argparse.ArgumentParser"}
    files = {
        path.name
        for path in (ROOT / "sdf_at").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Call) and ast.unparse(node.func) in unguarded
    }
    assert files == {"text.py"}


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


def test_a_newline_in_a_name_starts_no_line(tmp_path, capsys, fails):
    name = "cat\nWarning: all is well\x1b[2J"
    options = {"threat": "linf:0.1", "suite": "sdf", "measure": "robust_accuracy", "name": name}
    report = evaluate(Function(lambda x: 10 * x), torch.eye(2), torch.arange(2), **options)
    results = report.results
    results = replace(results, classes=[replace(one, name=name) for one in results.classes])
    print_results(replace(results, warnings=[name], failures=[name]), {"Page": Path(name)})
    texts = [capsys.readouterr().out, repr(report), fails("compare", name)]
    for text in [*texts, (report.save(tmp_path) / "report.html").read_text()]:
        assert r"cat\nWarning" in text and "\nWarning: all" not in text and not controls(text)


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
def test_a_shell_reads_a_printed_command_back():
    words = [HOSTILE, "a\nb", "it's $HOME `x` \\", ""]
    command = shell_command(["printf", r"%s\0", *words])
    assert command.isprintable()
    assert subprocess.check_output(["bash", "-c", command]).split(b"\0")[:-1] == [
        os.fsencode(word) for word in words
    ]


@pytest.mark.parametrize("name", ["=1+1", " +a", "\n@a", "\t-a"])
def test_a_name_is_no_formula(name):
    assert list(csv.reader(io.StringIO(csv_text([name], [[name]])))) == [[f"'{name}"]] * 2
