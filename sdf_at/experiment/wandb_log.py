"""Log to W&B without ever prompting, hanging or stopping training, and fetch its artifacts."""

import logging
import math
import os
import re
import shlex
import time
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import wandb
from filelock import FileLock
from lightning.pytorch.loggers import WandbLogger
from wandb.env import get_cache_dir

from sdf_at._core.checks import check_sizes
from sdf_at._core.errors import InputError
from sdf_at._core.files import write_text
from sdf_at._core.records import digest_of
from sdf_at.report import format_duration
from sdf_at.report.dashboard import STEP, is_logged_in

# A model's upload is given up if it goes slower than this.
_SLOWEST_BYTES_A_SECOND = 100_000
# Logging a table waits for the server. After a long wait, tables are left out for much longer.
_SECONDS_OF_A_STALL, _PAUSE_TO_STALL = 15.0, 30
ARTIFACT_SCHEME = "wandb://"
_ADDRESS = re.compile(
    ARTIFACT_SCHEME + r"(?P<name>[^/:]+/[^/:]+/[^/:]+)(?P<alias>:[^/]+)?(/(?P<file>.+))?"
)
_MODEL_SUFFIXES = (".safetensors", ".ckpt", ".pt", ".pth", ".bin")


@dataclass(frozen=True)
class WandbSettings:
    """Where a run is logged.

    Args:
        mode: `auto` is online if you are logged in and W&B answers, and offline otherwise.
        project: The W&B project; by default WANDB_PROJECT, or sdf-at.
        entity: The W&B user or team.
        name: The run's name; by default its folder's.
        log_model: Upload the final model as an artifact.
        log_examples: Upload a few images of your own data, with their examples.
        timeout: Seconds to wait for W&B at the start, and again at the end. A model's upload
            gets 10 more for each megabyte.
    """

    mode: Literal["auto", "offline", "disabled"] = "auto"
    project: str | None = None
    entity: str | None = None
    name: str | None = None
    log_model: bool = False
    log_examples: bool = False
    timeout: float = 30.0

    def __post_init__(self) -> None:
        check_sizes(timeout=self.timeout)
        try:
            wandb.Settings(project=self.project)
        except wandb.errors.UsageError as error:
            raise InputError(f"wandb.project: {error}") from error


class WandbLog(WandbLogger):
    """Steps are logged as a metric, so W&B keeps those that a resumed run repeats."""

    def __init__(self, settings: WandbSettings, folder: Path, config: dict[str, Any]) -> None:
        run = _start(settings, folder, config)
        run.define_metric(STEP)
        run.define_metric("*", step_metric=STEP, step_sync=True)
        super().__init__(save_dir=folder, experiment=run)
        self._settings, self._media_paused_until = settings, -math.inf

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        if (start := time.monotonic()) < self._media_paused_until:
            metrics = {key: value for key, value in metrics.items() if not _is_media(value)}
        try:
            super().log_metrics(metrics, step)
        except Exception as error:  # Whatever goes wrong there, the CSV log has the figures.
            warnings.warn(f"W&B logging failed, and training goes on: {error}", stacklevel=1)
        if (seconds := time.monotonic() - start) > _SECONDS_OF_A_STALL:
            self._media_paused_until = start + _PAUSE_TO_STALL * seconds
            pause = format_duration(_PAUSE_TO_STALL * seconds)
            warnings.warn(f"W&B is slow to answer, so it gets no tables for {pause}.", stacklevel=1)

    def finish(self, succeeded: bool, model: Path | None) -> None:
        run = self.experiment
        name, sync = f"model-{run.id}", _sync_command(run)
        try:
            if model is not None:
                self._upload(model, name)
        except Exception as error:  # As above. `wandb sync` would leave the model out.
            put = ["--type", "model", "--name", f"{run.entity}/{run.project}/{name}", str(model)]
            _warn_unfinished("The model", error, f"wandb artifact put {shlex.join(put)}")
        try:
            run.finish(exit_code=0 if succeeded else 1)
        except Exception as error:  # As above.
            _warn_unfinished("The end of the run's log", error, sync)
            if isinstance(error, ConnectionError):  # SLURM's SIGTERM ends W&B's own process too.
                with suppress(Exception):
                    wandb.teardown()  # Left to the exit, it would print a traceback.

    def _upload(self, model: Path, name: str) -> None:
        artifact = self.experiment.log_artifact(model, name, "model")
        if self.experiment.offline:
            return
        seconds = math.ceil(self._settings.timeout + model.stat().st_size / _SLOWEST_BYTES_A_SECOND)
        print(f"Uploading {model.name} to W&B, for up to {format_duration(seconds)}", flush=True)
        artifact.wait(seconds)
        print(f"It is wandb://{artifact.qualified_name}", flush=True)


def _warn_unfinished(what: str, error: Exception, command: str) -> None:
    warnings.warn(f"{what} did not reach W&B ({error}). To finish:\n  {command}", stacklevel=1)


def _is_media(value: object) -> bool:
    return type(value).__module__.startswith("wandb.")


def _sync_command(run: wandb.Run) -> str:
    option = "" if run.offline else "--no-skip-online "
    return f"wandb sync {option}{shlex.quote(str(Path(run.dir).parent))}"


def _start(settings: WandbSettings, folder: Path, config: dict[str, Any]) -> wandb.Run:
    def init(**options: Any) -> wandb.Run:
        return wandb.init(
            project=settings.project or os.environ.get("WANDB_PROJECT", "sdf-at"),
            entity=settings.entity,
            name=settings.name or os.environ.get("WANDB_NAME", folder.resolve().name),
            group=os.environ.get("WANDB_RUN_GROUP", folder.resolve().name),
            dir=folder,
            config=config,
            settings=wandb.Settings(
                init_timeout=settings.timeout,
                finish_timeout=settings.timeout,
                finish_timeout_raises=True,
                login_timeout=1,
                console="off",
                silent=True,
            ),
            **options,
        )

    logging.raiseExceptions = False  # On a full disk, each line of its debug log is a traceback.
    reason = _why_offline(settings)
    if reason is None:
        id_file = folder / "wandb-run-id"
        try:
            known = id_file.read_text() if id_file.exists() else None
            run = init(mode="online", id=known, resume="allow", allow_val_change=True)
        except Exception as error:  # Refused, timed out, a bad key: none may stop training.
            reason = f"it could not be reached ({' '.join(str(error).split())[:120]})"
            wandb.teardown()
        else:
            write_text(id_file, run.id)
            print(f"W&B: {run.url}")
            return run
    run = init(mode="offline")
    print(f"W&B logs offline: {reason}. To upload later: {_sync_command(run)}")
    return run


def is_wanted(settings: WandbSettings) -> bool:
    return "disabled" not in (settings.mode, os.environ.get("WANDB_MODE"))


def _why_offline(settings: WandbSettings) -> str | None:
    if settings.mode == "offline" or wandb.setup().settings.mode in ("offline", "dryrun"):
        return "as asked"
    return None if is_logged_in() else "you are not logged in"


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
