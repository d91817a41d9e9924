"""Find a folder for an evaluation's files that holds nobody else's."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from sdf_at._core.errors import InputError
from sdf_at._core.file_names import CLASSES, EXAMPLES, PAGE, RESULTS, SAMPLES
from sdf_at._core.files import file_name, numbered
from sdf_at._core.locks import owning, owning_first
from sdf_at.evaluation import Provenance
from sdf_at.runs.evaluate.provenance import computes_the_same

_FILES = (RESULTS, PAGE, SAMPLES, CLASSES, EXAMPLES, "model_info", "no_entry")


@contextmanager
def owning_results_folder(output: Path | None, provenance: Provenance) -> Iterator[Path]:
    """The given folder, or by default results/MODEL or the first of its successors that is free."""
    if output is None:
        folders = numbered(Path("results", file_name(provenance.model.name)))
        with owning_first(folders, partial(_may_use, provenance=provenance)) as folder:
            yield folder
        return
    with owning(output):
        if not _may_use(output, provenance):
            raise InputError(
                f"{output} holds files that this evaluation would replace, such as another one's "
                "results. Choose another --output."
            )
        yield output


def parts_folder(folder: Path, job: str) -> Path:
    return folder / f"unfinished-{job}"


def _may_use(folder: Path, provenance: Provenance) -> bool:
    if not any((folder / name).exists() for name in _FILES):
        return True
    try:
        stored = json.loads((folder / RESULTS).read_bytes())
        is_same_job = stored["job"] == provenance.job
        return is_same_job and computes_the_same(provenance.model, stored["model"]["logits"])
    except (OSError, ValueError, KeyError, TypeError):
        return parts_folder(folder, provenance.job).exists()  # Killed while it wrote its files.
