"""Perform the parts that are not on disk yet, and return every outcome."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sdf_at.runs.job.parts import Part, Workers, fetch
from sdf_at.runs.job.progress import JobProgress


def run_job(title: str, files: Mapping[Part, Path], workers: Workers) -> dict[Part, Any]:
    """`files` says where each part's outcome is kept. Outcomes come back in its order."""
    outcomes = {part: fetch(file) for part, file in files.items()}
    pending = {part: file for part, file in files.items() if outcomes[part] is None}
    with JobProgress(title, list(pending), len(files)) as progress:
        for part in workers(pending):
            outcomes[part] = fetch(files[part])
            if outcomes[part] is None:
                raise OSError(f"{files[part]} was written, but cannot be read back.")
            progress.finish(part)
    return outcomes
