"""One writer: a kill or a full disk leaves the old file or the new one."""

import ast
import itertools
import os
import re
import resource
import signal
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings, strategies as st

from sdf_at._core.files import WriteError, append_line, replacing, write_text
from tests.helpers import ROOT

# Methods and functions that write, or that change which file a name stands for.
WRITERS = re.compile(
    r".+\.(write_text|write_bytes|touch|tofile|to_csv|to_json|to_parquet|rename|truncate|extractall)"
    r"|shutil\.(copy|copy2|copyfile|copytree|move)|os\.(replace|link|write)"
    r"|(.+\.)?(save_file|save_model|save_image|write_table|write_csv|open_memmap|imsave|urlretrieve)"
)
# These take a name or an open file.
SAVERS = re.compile(r".+\.(save|savez|savez_compressed|savetxt|savefig)|(json|pickle)\.dump")


def unguarded_writes(source):
    tree, streams, found = ast.parse(source), set(), []
    for node in ast.walk(tree):
        if isinstance(node, ast.withitem) and "replacing(" in ast.unparse(node.context_expr):
            streams.add(ast.unparse(node.optional_vars))
        elif isinstance(node, ast.Assign) and "IO()" in ast.unparse(node.value):
            streams.update(re.findall(r"\w+", ast.unparse(node.targets[0])))
        elif isinstance(node, ast.NamedExpr) and "IO()" in ast.unparse(node.value):
            streams.update([node.target.id, ast.unparse(node)])
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        name, given = ast.unparse(call.func), [*call.args, *(key.value for key in call.keywords)]
        given = [ast.unparse(argument) for argument in given]
        is_opened = re.search(r"(open|File|memmap)$", name) and "os.devnull" not in given
        for_writing = any(re.search(r"^'([wax][bt+]*|rb?\+b?)'$|O_(WRONLY|RDWR)", a) for a in given)
        is_saved_by_name = SAVERS.fullmatch(name) and given and not streams & set(given)
        if WRITERS.fullmatch(name) or is_saved_by_name or (is_opened and for_writing):
            found.append(ast.unparse(call))
    return found


def test_the_source_writes_only_through_the_one_writer():
    files = set((ROOT / "sdf_at").rglob("*.py")) - {ROOT / "sdf_at" / "_core" / "files.py"}
    found = {str(file): unguarded_writes(file.read_text(encoding="utf-8")) for file in files}
    assert len(found) > 100 and {file: calls for file, calls in found.items() if calls} == {}


@pytest.mark.parametrize(
    "line",
    [
        "(folder / 'a').write_text(text)",
        "open(path, mode='w')",
        "path.open('ab')",
        "torch.save(weights, path)",
        "figure.savefig(folder / 'chart.pdf')",
        "shutil.copyfile(one, other)",
        "save_file(weights, path)",
    ],
)
def test_an_unguarded_write_is_noticed(line):
    assert unguarded_writes(line)


def exit_status_with_fault(write, kind, moment):
    """In a child, which is killed at its `moment`th call, or whose disk holds that many bytes."""
    if pid := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    status, calls = 3, itertools.count()
    try:
        if kind == "kill":
            sys.setprofile(lambda *_: next(calls) == moment and os.kill(os.getpid(), 9))
        else:
            resource.setrlimit(resource.RLIMIT_FSIZE, (moment, moment))
        write()
        status = 0
    except WriteError:
        status = 1
    finally:
        os._exit(status)


@settings(max_examples=60)
@given(
    old=st.none() | st.binary(max_size=20),
    sizes=st.lists(st.integers(1, 20_000), min_size=1, max_size=4),
    kind=st.sampled_from(["kill", "full disk"]),
    percent=st.integers(0, 110),
)
def test_a_kill_or_a_full_disk_leaves_the_old_file_or_the_new_one(old, sizes, kind, percent):
    chunks = [bytes([index + 1]) * size for index, size in enumerate(sizes)]

    def write():
        with replacing(path) as file:
            for chunk in chunks:
                file.write(chunk)

    with tempfile.TemporaryDirectory() as folder:
        path, calls = Path(folder, "file"), itertools.count()
        sys.setprofile(lambda *_: next(calls))
        write()
        sys.setprofile(None)
        path.unlink() if old is None else path.write_bytes(old)
        moment = (next(calls) if kind == "kill" else sum(sizes)) * percent // 100
        status, new = exit_status_with_fault(write, kind, moment), b"".join(chunks)
        allowed = {0: [new], 1: [old], -signal.SIGKILL: [old, new]}[status]
        assert (path.read_bytes() if path.exists() else None) in allowed
        if kind == "full disk":
            assert status == (moment < len(new)) and not list(Path(folder).glob(".*"))
        write()
        assert list(Path(folder).iterdir()) == [path] and path.read_bytes() == new


def test_half_a_line_is_taken_back(tmp_path):
    write_text(log := tmp_path / "log", "first\n")
    assert exit_status_with_fault(lambda: append_line(log, "second\n"), "full disk", 9) == 1
    assert log.read_text() == "first\n"


def test_two_writers_at_once_never_mix(tmp_path):
    with pytest.raises(WriteError, match="another process"), replacing(tmp_path / "a") as file:
        file.write(b"the slower one's")
        write_text(tmp_path / "a", "whole")
    assert (tmp_path / "a").read_text() == "whole"
