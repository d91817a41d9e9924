"""One training run, from its folder to its closing table."""

import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from lightning import LightningDataModule, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import Logger, WandbLogger

from sdf_at._core.errors import InputError
from sdf_at._core.threat import ThreatModel
from sdf_at.evaluation import Radius
from sdf_at.models import read_pickled, write_safetensors
from sdf_at.report import SCORES, Scores, print_before_and_after, write_training_page
from sdf_at.runs.threads import using_threads
from sdf_at.runs.train.checkpoints import BEST, CLEAN, LAST, LAST_GOOD, KeepCheckpoints
from sdf_at.runs.train.closing import ClosingEvaluation
from sdf_at.runs.train.csv_log import CsvLog
from sdf_at.runs.train.own_loggers import OwnLoggers
from sdf_at.runs.train.run_folder import CONFIG, Resumed, owning_run_folder
from sdf_at.runs.train.stopping import stopping_on_sigterm, stopping_together
from sdf_at.runs.train.wandb_log import WandbLog, WandbSettings, is_wanted
from sdf_at.training import NEVER_ATTACKED, AdversarialTraining, callbacks_of
from sdf_at.training.callbacks import CollapseGuard, MeasuringCallback

METRICS, PAGE, EXPORT = "metrics.csv", "report.html", "model.safetensors"
_FILES = {
    LAST: "Last checkpoint",
    CLEAN: "Before the adversarial phase",
    BEST: "Most robust on validation",
    LAST_GOOD: "Last good weights",
    EXPORT: "Final weights",
    SCORES: "This table",
    METRICS: "Log",
    PAGE: "Curves",
    CONFIG: "Config",
}


@dataclass
class Run:
    """Only the first process touches the run's folder, so the others need not agree on its name."""

    settings: Namespace
    trainer: Trainer
    module: AdversarialTraining
    data: LightningDataModule
    checkpoints: KeepCheckpoints
    guard: CollapseGuard
    measurements: Sequence[MeasuringCallback]
    wandb: WandbSettings
    loggers: OwnLoggers
    resumed: Resumed | None
    threads: int | None
    notes: list[str]
    threat: ThreatModel
    disagreements: list[str]

    def execute(
        self, output: Path | None, default_output: Path, config_text: str, config: dict[str, Any]
    ) -> None:
        owning = owning_run_folder(output, default_output, config_text, self.resumed)
        with owning if self.trainer.is_global_zero else nullcontext(Path()) as folder:
            self._execute_in(folder, config_text, config)

    def _execute_in(self, folder: Path, config_text: str, config: dict[str, Any]) -> None:
        tracker = None
        if self.trainer.is_global_zero:
            for note in self.notes:
                warnings.warn(note, stacklevel=1)
        loggers = self.loggers.in_folder(folder)
        has_own_wandb = any(isinstance(logger, WandbLogger) for logger in loggers)
        if self.trainer.is_global_zero and is_wanted(self.wandb) and not has_own_wandb:
            tracker = WandbLog(self.wandb, folder, config)
        self.trainer.loggers = [CsvLog(folder / METRICS), *filter(None, [tracker]), *loggers]
        for logger in loggers:
            logger.log_hyperparams(config)
        self.checkpoints.folder, self.checkpoints.config = folder, config_text
        scores: Scores | None = None

        def finish_files() -> None:
            try:
                if self.trainer.is_global_zero:
                    self._write_page(folder, scores)
            finally:
                if tracker is not None:
                    upload = folder / EXPORT if scores and self.wandb.log_model else None
                    tracker.finish(bool(scores), upload)

        with using_threads(self.threads), stopping_together(self.trainer, finish_files):
            self._fit()
            scores = self._export_and_score(folder, config_text)
        if self.trainer.is_global_zero:
            print_before_and_after(scores, self._files(folder, loggers))

    def _export_and_score(self, folder: Path, config_text: str) -> Scores:
        with stopping_on_sigterm(self.trainer):
            notes, failures = self._closing_notes(), self._failures(folder)
            if self.trainer.is_global_zero:
                write_safetensors(self.module.model, folder / EXPORT)
            parts = self.trainer, self.module, self.data, self.measurements
            threat = Radius(self.threat.norm, self.threat.radius)
            return ClosingEvaluation(*parts, folder, config_text, threat, notes, failures).run()

    def _closing_notes(self) -> list[str]:
        is_cut_short = self.module.adversarial.epochs and not self.module.has_met_adversary
        is_failure = self.guard.has_stopped or self.guard.ruin
        last = NEVER_ATTACKED if is_cut_short else None if is_failure else self.guard.note
        return [*self.notes, *self.disagreements, *filter(None, [last])]

    def _failures(self, folder: Path) -> list[str]:
        """What went wrong, if the model has fallen. It then goes back to its last good weights."""
        guard = self.guard
        if guard.ruined_epochs:
            kept = f"Its last good weights are in {folder / LAST_GOOD}."
            return [f"{guard.ruin} {self._go_back_to(folder, LAST_GOOD) if guard.stops else kept}"]
        if guard.has_stopped:
            return [f"{guard.note} The run stopped there. {self._go_back_to(folder, BEST)}"]
        if guard.ruin:
            return [f"{guard.ruin} The weights before the adversarial phase are in {CLEAN}."]
        return []

    def _go_back_to(self, folder: Path, name: str) -> str:
        """Only the first process loads it. The closing evaluation hands its weights on."""
        if not (self.trainer.is_global_zero and (folder / name).exists()):
            return f"It has no {name}, so these are the fallen weights."
        good = read_pickled(folder / name)
        self.module.load_state_dict(good["state_dict"])
        return (
            f"This table and {EXPORT} have the weights of {name}, from epoch {good['epoch'] + 1}. "
            f"To go on from those, give --resume {folder / name} and the new settings."
        )

    def _files(self, folder: Path, loggers: Sequence[Logger]) -> dict[str, Path]:
        """The run's own, then those of the user's ModelCheckpoints and loggers."""
        named: list[tuple[str, Any]] = [(label, folder / name) for name, label in _FILES.items()]
        for keeper in self.trainer.checkpoint_callbacks:
            if isinstance(keeper, ModelCheckpoint):
                label = f"ModelCheckpoint on {keeper.monitor or 'epoch'}"
                paths = [keeper.best_model_path, *keeper.best_k_models, keeper.last_model_path]
                named += [(label, path) for path in dict.fromkeys(paths)]
        named += [(type(logger).__name__, logger.log_dir or logger.save_dir) for logger in loggers]
        files, counts = {}, Counter[str]()
        for label, path in named:
            if path and Path(path).exists():
                counts[label] += 1
                files[label if counts[label] == 1 else f"{label} ({counts[label]})"] = Path(path)
        return files

    @property
    def _has_trained(self) -> bool:
        return self.trainer.global_step > (self.resumed.steps if self.resumed else 0)

    def _fit(self) -> None:
        checkpoint = self.resumed.checkpoint if self.resumed else None
        try:
            self.trainer.fit(self.module, datamodule=self.data, ckpt_path=checkpoint)
        except (MisconfigurationException, RuntimeError) as error:
            # Lightning finds a monitored key missing only now. EarlyStopping has no error class.
            if isinstance(error, RuntimeError) and not str(error).startswith("Early stopping"):
                raise
            raise InputError(str(error).partition(" HINT:")[0]) from error
        if checkpoint is not None and not self._has_trained:
            # With no epoch left, Lightning never swaps a weight average in. The file holds it.
            self.module.load_state_dict(read_pickled(checkpoint)["state_dict"])

    def _write_page(self, folder: Path, scores: Scores | None) -> None:
        """A run that is stopped before it changes anything keeps the page and scores it had."""
        if scores is None and self._has_trained:
            (folder / SCORES).unlink(missing_ok=True)
        is_outdated = scores is not None or self._has_trained or not (folder / PAGE).exists()
        if is_outdated and (folder / METRICS).exists():
            measurements = (
                one.measurement for one in callbacks_of(self.trainer, MeasuringCallback)
            )
            suites = {key: label for one in measurements for key, label in one.curves.items()}
            write_training_page(folder / PAGE, folder / METRICS, scores, suites)
