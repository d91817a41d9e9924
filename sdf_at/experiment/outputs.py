"""What a run leaves behind: its logs, its export, its final evaluation and its page."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

from lightning import LightningDataModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import Logger, WandbLogger

from sdf_at._core.file_names import CLEAN, EXPORT, LAST_GOOD, METRICS, PAGE, RESULTS, SCORES
from sdf_at.evaluation import Results
from sdf_at.evaluation.conditions import uncompiled
from sdf_at.experiment.checkpoints import KeepCheckpoints
from sdf_at.experiment.collapse import CollapseGuard
from sdf_at.experiment.config import TrainConfig
from sdf_at.experiment.final_evaluation import FinalEvaluation
from sdf_at.experiment.folder import FILES
from sdf_at.experiment.loggers import CsvLog, own_loggers
from sdf_at.experiment.resume import Resumed
from sdf_at.experiment.stopping import stopping_on_sigterm
from sdf_at.experiment.wandb_log import WandbLog, is_wanted
from sdf_at.models import CARD_KEY, Card, read_pickled, write_safetensors
from sdf_at.report import (
    print_report,
    print_results,
    verdict_for_loggers,
    write_training_page,
)
from sdf_at.report.run_files import read_parent
from sdf_at.training import AdversarialTraining
from sdf_at.training.callbacks import MeasuringCallback
from sdf_at.training.module import NEVER_ATTACKED
from sdf_at.training.monitors import callbacks_of


class Outputs:
    """Every process calls each method, and only the first one writes."""

    def __init__(
        self,
        config: TrainConfig,
        trainer: Trainer,
        module: AdversarialTraining,
        measurements: Sequence[MeasuringCallback],
        guard: CollapseGuard,
    ) -> None:
        self._config, self._trainer, self._module = config, trainer, module
        self._measurements, self._guard = measurements, guard
        self._loggers: list[Logger] = own_loggers(config, Path())  # A bad one is refused now.
        self._folder, self._tracker = Path(), cast(WandbLog | None, None)
        self._results: Results | None = None
        self._notes: list[str] | None = None  # The last words of a run that has ended.

    def open(self, folder: Path, resumed: Resumed | None) -> None:
        trainer, config = self._trainer, self._config
        callbacks_of(trainer, KeepCheckpoints)[0].folder = self._folder = folder
        self._loggers = [] if config.dry_run else own_loggers(config, folder)
        log = CsvLog(folder / METRICS)
        if trainer.is_global_zero:
            if resumed is not None and resumed.folder == folder:
                log.complete(resumed.last_row, resumed.steps - 1)
            has_own_wandb = any(isinstance(logger, WandbLogger) for logger in self._loggers)
            if is_wanted(config.wandb) and not (has_own_wandb or config.dry_run):
                self._tracker = self._start_wandb()
        trainer.loggers = [log, *filter(None, [self._tracker]), *self._loggers]
        for logger in self._loggers:
            logger.log_hyperparams(config.stored())

    def _start_wandb(self) -> WandbLog:
        """`ran` holds what the config leaves to the machine, and a branch's parent."""
        config, trainer, found = self._config, self._trainer, read_parent(self._folder)
        parent = found.checkpoint if found else None
        ran = {
            "precision": trainer.precision,
            "accelerator": trainer.strategy.root_device.type,
            "processes": trainer.world_size,
            "parent": parent,
        }
        tracker = WandbLog(config.wandb, self._folder, config.stored() | {"ran": ran})
        if source := parent or config.finetune:
            tracker.record_use(source)
        return tracker

    def export_and_evaluate(self, data: LightningDataModule, notes: Sequence[str]) -> None:
        """The export, the table and the folder as a model all have the same weights."""
        trainer, module = self._trainer, self._module
        with stopping_on_sigterm(trainer), uncompiled():
            failures = list(filter(None, [self._go_back_after_a_collapse()]))
            if trainer.is_global_zero:
                write_safetensors(module.model, self._folder / EXPORT)
            measuring = (one for one in self._measurements if one.samples)
            last = [module.disagreement(), *(one.disagreement(module.threats) for one in measuring)]
            if module.adversarial.epochs and not module.has_met_adversary:
                last.append(NEVER_ATTACKED)
            elif not failures:
                last.append(self._guard.note)
            notes = [*notes, *filter(None, last)]
            if trainer.limit_test_batches:
                final = FinalEvaluation(trainer, module, data, self._measurements, self._folder)
                self._results = final.run(notes, failures, self._config.text())
            self._notes = [*failures, *notes]
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger) and self._results is not None:
                logger.log_metrics(verdict_for_loggers(self._results), trainer.global_step)

    def close(self) -> None:
        """This also runs if the run has failed."""
        try:
            if self._trainer.is_global_zero:
                self._write_page()
        finally:
            if self._tracker is not None:
                has_ended = self._notes is not None
                models = self._to_upload() if has_ended else {}
                self._tracker.finish(has_ended and not self._guard.has_collapsed, models)

    def _to_upload(self) -> dict[Path, Card]:
        """A branch's clean.ckpt is its parent's, unless it began inside the clean phase."""
        wanted, folder = self._config.wandb, self._folder
        names = [f"{name}.ckpt" for name in wanted.log_checkpoints]
        parent = read_parent(folder)
        if CLEAN in names and parent and parent.epochs >= self._module.clean.epochs:
            names.remove(CLEAN)
        paths = [folder / name for name in names if (folder / name).exists()]
        cards = {path: Card.from_stored(read_pickled(path)[CARD_KEY]["model"]) for path in paths}
        return cards | ({folder / EXPORT: self._module.model.card} if wanted.log_model else {})

    def print_results(self) -> None:
        if self._results is not None:
            print_results(self._results, self._files(), run=self._folder)
        elif self._trainer.is_global_zero:
            print_report(
                ["With limit_test_batches 0, nothing was evaluated."],
                self._notes or [],
                self._files(),
            )

    def _go_back_after_a_collapse(self) -> str | None:
        """Returns what went wrong. Only the first process loads weights, and hands them on."""
        guard, folder = self._guard, self._folder
        if guard.result is None and guard.collapsed_epochs:
            return f"{guard.clean_failure} Its last good weights are in {folder / LAST_GOOD}."
        if guard.result is None and guard.clean_failure:
            return f"{guard.clean_failure} The weights before the adversarial phase are in {CLEAN}."
        if guard.result is None:
            return guard.note if guard.has_collapsed else None
        cause = guard.clean_failure
        if not guard.collapsed_epochs:
            cause = f"{guard.note} The run stopped there."
        if not (self._trainer.is_global_zero and (folder / guard.result).exists()):
            return f"{cause} It has no {guard.result}, so these are the fallen weights."
        good = read_pickled(folder / guard.result)
        self._module.load_state_dict(good["state_dict"])
        return (
            f"{cause} The results, {EXPORT} and the folder as a model have the weights of "
            f"{guard.result}, from epoch {good['epoch'] + 1}. To go on from those, give --resume "
            f"{folder / guard.result} and the new settings."
        )

    def _write_page(self) -> None:
        """A finished run that is stopped in a resume keeps the page and results that it had."""
        folder = self._folder
        had_ended = (folder / RESULTS).exists() or (folder / SCORES).exists()
        if (folder / METRICS).exists() and (self._notes is not None or not had_ended):
            measurements = (one.measurement(self._module.threats) for one in self._measurements)
            suites = {key: label for one in measurements for key, label in one.curves.items()}
            write_training_page(folder / PAGE, folder / METRICS, self._results, self._notes, suites)

    def _files(self) -> dict[str, Path]:
        """The run's own, then those of the user's ModelCheckpoints and loggers."""
        named: list[tuple[str, Any]] = [(label, self._folder / k) for k, label in FILES.items()]
        for keeper in self._trainer.checkpoint_callbacks:
            if isinstance(keeper, ModelCheckpoint):
                label = f"ModelCheckpoint on {keeper.monitor or 'epoch'}"
                paths = [keeper.best_model_path, *keeper.best_k_models, keeper.last_model_path]
                named += [(label, path) for path in dict.fromkeys(paths)]
        named += [(type(one).__name__, one.log_dir or one.save_dir) for one in self._loggers]
        files, counts = {}, Counter[str]()
        for label, path in named:
            if path and Path(path).exists():
                counts[label] += 1
                files[label if counts[label] == 1 else f"{label} ({counts[label]})"] = Path(path)
        return files
