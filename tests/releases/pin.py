"""Pin a release: `python -m tests.releases.pin COMMIT` stores its files and its interface."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parents[1]


def pin(commit):
    name = _git("rev-parse", "--short=7", commit).decode().strip()
    if (HERE / name).exists():
        sys.exit(f"{name} is pinned already.")
    with tempfile.TemporaryDirectory() as scratch:
        checkout, files = Path(scratch, "checkout"), Path(scratch, "files")
        checkout.mkdir()
        files.mkdir()
        archive = _git("archive", name, "sdf_at", "configs", "checkpoints", "docs")
        subprocess.run(["tar", "-x", "-C", checkout], input=archive, check=True)
        # The release's own package comes first; the tests are today's.
        environment = os.environ | {"PYTHONPATH": f"{checkout}{os.pathsep}{ROOT}"}
        command = [sys.executable, "-m", "tests.releases.fixtures", checkout]
        subprocess.run(command, cwd=files, env=environment, check=True)
        shutil.copytree(files, HERE / name)
    print(f"Pinned {name} in {HERE / name}")


def _git(*arguments):
    return subprocess.check_output(["git", *arguments], cwd=ROOT)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    pin(parser.parse_args().commit)
