"""Fetch a model's file from a W&B artifact."""

import re
from collections.abc import Collection
from pathlib import Path

import wandb
from filelock import FileLock
from wandb.env import get_cache_dir

from sdf_at._core.errors import InputError
from sdf_at._core.records import digest_of
from sdf_at.report import is_logged_in

ARTIFACT_SCHEME = "wandb://"
_ADDRESS = re.compile(
    ARTIFACT_SCHEME + r"(?P<name>[^/:]+/[^/:]+/[^/:]+)(?P<alias>:[^/]+)?(/(?P<file>.+))?"
)
_MODEL_SUFFIXES = (".safetensors", ".ckpt", ".pt", ".pth", ".bin")


def fetch_artifact(address: str) -> Path:
    """The local copy of `wandb://ENTITY/PROJECT/ARTIFACT:ALIAS`, kept in W&B's cache folder.

    The alias is `latest` if there is none. `/FILE` at the end chooses among several models.
    """
    if not (parts := _ADDRESS.fullmatch(address)):
        raise InputError(f"{address} is not of the form wandb://ENTITY/PROJECT/ARTIFACT:ALIAS.")
    if not is_logged_in():
        raise InputError(f"{address} needs a W&B account: run `wandb login`.")
    try:
        artifact = wandb.Api().artifact(parts["name"] + (parts["alias"] or ":latest"))
        files = list(artifact.manifest.entries)
    except Exception as error:  # The client raises many kinds.
        raise InputError(f"W&B did not give {address}: {error}") from error
    name = _choose_file(address, files, parts["file"])
    folder = get_cache_dir() / "sdf-at" / digest_of([artifact.id, artifact.digest])[:16]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(folder.with_suffix(".lock")):  # Every process of a run asks for it.
            artifact.download(str(folder), path_prefix=name, skip_cache=True)
    except Exception as error:  # As above.
        raise OSError(f"The download of {address} from W&B failed: {error}") from error
    print(f"Fetched {name} of {artifact.source_qualified_name} from W&B", flush=True)
    return folder / name


def _choose_file(address: str, files: Collection[str], wanted: str | None) -> str:
    if wanted is not None:
        candidates = [name for name in files if name == wanted]
    else:
        candidates = [name for name in files if len(files) == 1 or name.endswith(_MODEL_SUFFIXES)]
    if len(candidates) != 1:
        raise InputError(
            f"{address} does not name one model. End it with /FILE, for one of the artifact's "
            f"files: {', '.join(sorted(files)[:10]) or 'it has none'}."
        )
    return candidates[0]
