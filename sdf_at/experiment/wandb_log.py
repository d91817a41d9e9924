"""Log to W&B without ever prompting, hanging or stopping training, and fetch its artifacts.

wandb is slow to import and may be missing, so only the functions that use it import it.
"""

import logging
import math
import os
import re
import secrets
import time
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from filelock import FileLock
from lightning.pytorch.loggers import WandbLogger
from pydantic import ValidationError

from sdf_at._core.checks import check_sizes
from sdf_at._core.errors import InputError
from sdf_at._core.file_names import WANDB_PROJECT, WANDB_RUN
from sdf_at._core.files import write_text
from sdf_at._core.records import digest_of
from sdf_at._core.text import say, shell_command
from sdf_at.evaluation.libraries import require
from sdf_at.models import Card
from sdf_at.report import format_duration
from sdf_at.report.compare.settings import settings_of, shaping
from sdf_at.report.dashboard import STEP, is_logged_in

if TYPE_CHECKING:
    import wandb

# A model's upload is given up if it goes slower than this.
_SLOWEST_BYTES_A_SECOND = 100_000
# Logging a table waits for the server. After a long wait, tables are left out for much longer.
_SECONDS_OF_A_STALL, _PAUSE_TO_STALL = 15.0, 30
ARTIFACT_SCHEME = "wandb://"
_ADDRESS = re.compile(
    ARTIFACT_SCHEME + r"(?P<name>[^/:]+/[^/:]+/[^/:]+)(?P<alias>:[^/]+)?(/(?P<file>.+))?"
)
_PROJECT = re.compile(r"[^/\\#?%:]{1,128}")
_LONGEST_TAG = 64
_DELETED = re.compile("HTTP 409|previously created and deleted")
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
        log_checkpoints: Upload these checkpoints too, when the run has ended.
        log_examples: Upload a few images of your own data, with their examples.
        timeout: Seconds to wait for W&B at the start, and again at the end. A model's upload
            gets 10 more for each megabyte.
    """

    mode: Literal["auto", "offline", "disabled"] = "auto"
    project: str | None = None
    entity: str | None = None
    name: str | None = None
    log_model: bool = False
    log_checkpoints: list[Literal["clean", "best", "last"]] = field(default_factory=list)
    log_examples: bool = False
    timeout: float = 30.0

    def __post_init__(self) -> None:
        check_sizes(timeout=self.timeout)
        if self.project and not _PROJECT.fullmatch(self.project):
            raise InputError(r"wandb.project has 128 characters at most, and none of / \ # ? % :")


def is_wanted(settings: WandbSettings) -> bool:
    return "disabled" not in (settings.mode, os.environ.get("WANDB_MODE"))


def check_wandb(settings: WandbSettings) -> None:
    """Before long work: the library, and what its own variables hold."""
    if not is_wanted(settings):
        return
    require("wandb", "A run without --wandb.mode disabled")
    import wandb

    for name in [name for name in os.environ if name.startswith("WANDB_")]:
        try:
            wandb.Settings().update_from_env_vars({name: os.environ[name]})
        except (wandb.errors.UsageError, ValueError) as error:
            cause = error.errors()[0]["msg"] if isinstance(error, ValidationError) else error
            raise InputError(f"W&B refuses the variable {name}: {cause}") from error


class WandbLog(WandbLogger):
    """Steps are logged as a metric, so W&B keeps those that a resumed run repeats."""

    def __init__(self, settings: WandbSettings, folder: Path, config: dict[str, Any]) -> None:
        run = _start(settings, folder, config)
        threats = str(config.get("threat") or "").split(",")
        tags = (tag[:_LONGEST_TAG] for tag in [config.get("recipe"), *threats] if tag)
        run.tags = tuple(dict.fromkeys([*(run.tags or ()), *tags]))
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

    def record_use(self, address: str) -> None:
        """Of an artifact that the run starts from. Offline, only the config names it."""
        parts = _ADDRESS.fullmatch(address)
        if parts is None or self.experiment.offline:
            return
        try:
            self.experiment.use_artifact(_artifact_name(parts))
        except Exception as error:  # As above.
            warnings.warn(f"W&B did not record the use of {address}: {error}", stacklevel=1)

    def finish(self, succeeded: bool, models: Mapping[Path, Card]) -> None:
        """Each of the `models` becomes an artifact, with its card as metadata."""
        import wandb

        run = self.experiment
        sync = _sync_command(run)
        for model, card in models.items():
            name = f"{model.stem}-{run.id}"
            try:
                self._upload(model, name, card)
            except Exception as error:  # As above. `wandb sync` would leave the model out.
                put = ["--type", "model", "--name", f"{run.entity}/{run.project}/{name}", model]
                _warn_unfinished("The model", error, f"wandb artifact put {shell_command(put)}")
        try:
            run.finish(exit_code=0 if succeeded else 1)
        except Exception as error:  # As above.
            _warn_unfinished("The end of the run's log", error, sync)
            if isinstance(error, ConnectionError):  # SLURM's SIGTERM ends W&B's own process too.
                with suppress(Exception):
                    wandb.teardown()  # Left to the exit, it would print a traceback.

    def _upload(self, model: Path, name: str, card: Card) -> None:
        import wandb

        # The hashes of the held-out images are long, and tell a reader nothing.
        data = card.data and replace(card.data, held_out={}, seen="")
        artifact = wandb.Artifact(name, "model", metadata=replace(card, data=data).stored())
        artifact.add_file(str(model))
        artifact = self.experiment.log_artifact(artifact)
        if self.experiment.offline:
            return
        seconds = math.ceil(self._settings.timeout + model.stat().st_size / _SLOWEST_BYTES_A_SECOND)
        say(f"Uploading {model.name} to W&B, for up to {format_duration(seconds)}")
        artifact.wait(seconds)
        say(f"It is wandb://{artifact.qualified_name}")


def _warn_unfinished(what: str, error: Exception, command: str) -> None:
    warnings.warn(f"{what} did not reach W&B ({error}). To finish: {command}", stacklevel=1)


def _is_media(value: object) -> bool:
    return type(value).__module__.startswith("wandb.")


def _sync_command(run: "wandb.Run") -> str:
    option = "" if run.offline else "--no-skip-online "
    return f"wandb sync {option}{shell_command([Path(run.dir).parent])}"


def _group(config: Mapping[str, Any]) -> str:
    """The same for the runs that `compare` takes for seeds of one experiment."""
    recipe = (config.get("recipe") or "run")[:_LONGEST_TAG]
    return f"{recipe}-{digest_of(shaping(settings_of(config)))[:6]}"


def _start(settings: WandbSettings, folder: Path, config: dict[str, Any]) -> "wandb.Run":
    """A folder's earlier online run goes on, in its own project unless another is named."""
    import wandb

    def stored(name: str) -> str:
        return (folder / name).read_text("utf-8") if (folder / name).exists() else ""

    entity, _, project = stored(WANDB_PROJECT).rpartition("/")

    def init(**options: Any) -> wandb.Run:
        return wandb.init(
            project=settings.project or os.environ.get("WANDB_PROJECT") or project or "sdf-at",
            entity=settings.entity or os.environ.get("WANDB_ENTITY") or entity or None,
            name=settings.name or os.environ.get("WANDB_NAME", folder.resolve().name),
            group=os.environ.get("WANDB_RUN_GROUP", _group(config)),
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
    if settings.mode == "offline" or wandb.setup().settings.mode in ("offline", "dryrun"):
        reason = "as asked"
    elif not is_logged_in():
        reason = "you are not logged in"
    else:
        for run_id in (stored(WANDB_RUN) or None, secrets.token_hex(4)):
            try:
                run = init(mode="online", id=run_id, resume="allow", allow_val_change=True)
            except Exception as error:  # Refused, timed out, a bad key: none may stop training.
                reason = f"it could not be reached ({' '.join(str(error).split())[:120]})"
                wandb.teardown()
                if not _DELETED.search(str(error)):  # W&B never takes a deleted run's id again.
                    break
            else:
                write_text(folder / WANDB_PROJECT, f"{run.entity}/{run.project}")
                write_text(folder / WANDB_RUN, run.id)
                say(f"W&B: {run.url}")
                return run
    run = init(mode="offline")
    say(f"W&B logs offline: {reason}. To upload later: {_sync_command(run)}")
    return run


def fetch_artifact(address: str) -> Path:
    """The local copy of `wandb://ENTITY/PROJECT/ARTIFACT:ALIAS`, kept in W&B's cache folder.

    The alias is `latest` if there is none. `/FILE` at the end chooses among several models.
    """
    if not (parts := _ADDRESS.fullmatch(address)):
        raise InputError(f"{address} is not of the form wandb://ENTITY/PROJECT/ARTIFACT:ALIAS.")
    if not is_logged_in():
        raise InputError(f"{address} needs a W&B account: run `wandb login`.")
    import wandb

    try:
        artifact = wandb.Api().artifact(_artifact_name(parts))
        files = list(artifact.manifest.entries)
    except Exception as error:  # The client raises many kinds.
        raise InputError(f"W&B did not give {address}: {error}") from error
    name = _choose_file(address, files, parts["file"])
    folder = wandb.env.get_cache_dir() / "sdf-at" / digest_of([artifact.id, artifact.digest])[:16]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(folder.with_suffix(".lock")):  # Every process of a run asks for it.
            artifact.download(str(folder), path_prefix=name, skip_cache=True)
    except Exception as error:  # As above.
        raise OSError(f"The download of {address} from W&B failed: {error}") from error
    say(f"Fetched {name} of {artifact.source_qualified_name} from W&B")
    return folder / name


def _artifact_name(parts: re.Match[str]) -> str:
    """As W&B takes it, from the parts of an address."""
    return parts["name"] + (parts["alias"] or ":latest")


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
