"""One training run, from its folder to its closing table."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from lightning import LightningDataModule, Trainer

from sdf_at._core.files import write_text
from sdf_at.models import read_pickled, write_safetensors
from sdf_at.report import SCORES, Scores, print_before_and_after, write_training_page
from sdf_at.runs.train.checkpoints import BEST, CLEAN, LAST, KeepCheckpoints
from sdf_at.runs.train.closing import ClosingEvaluation
from sdf_at.runs.train.csv_log import CsvLog
from sdf_at.runs.train.run_folder import CONFIG, Resumed, claim_folder
from sdf_at.runs.train.stopping import stopping_on_sigterm
from sdf_at.runs.train.wandb_log import WandbLog, WandbSettings, is_wanted
from sdf_at.training import AdversarialTraining
from sdf_at.training.callbacks import MeasuringCallback

METRICS, PAGE, EXPORT = "metrics.csv", "report.html", "model.safetensors"
_FILES = {
    LAST: "Last checkpoint",
    CLEAN: "Before the adversarial phase",
    BEST: "Most robust on validation",
    EXPORT: "Last weights",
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
    measurements: Sequence[MeasuringCallback[Any]]
    wandb: WandbSettings
    resumed: Resumed | None

    def execute(
        self, output: Path | None, default_output: Path, config_text: str, config: dict[str, Any]
    ) -> None:
        folder, tracker = Path(), None
        if self.trainer.is_global_zero:
            folder = self._open_folder(output, default_output, config_text)
            tracker = WandbLog(self.wandb, folder, config) if is_wanted(self.wandb) else None
        self.trainer.loggers = [CsvLog(folder / METRICS), *filter(None, [tracker])]
        self.checkpoints.folder, self.checkpoints.config = folder, config_text
        scores: Scores | None = None
        try:
            self._fit()
            with stopping_on_sigterm(self.trainer):
                if self.trainer.is_global_zero:
                    write_safetensors(self.module.model, folder / EXPORT)
                parts = self.trainer, self.module, self.data, self.measurements
                scores = ClosingEvaluation(*parts, folder, config_text).run()
        finally:
            if tracker is not None:
                upload = folder / EXPORT if scores and self.wandb.log_model else None
                tracker.finish(bool(scores), upload)
            if self.trainer.is_global_zero:
                self._write_page(folder, scores)
        if self.trainer.is_global_zero:
            files = {label: folder / name for name, label in _FILES.items()}
            print_before_and_after(scores, {k: path for k, path in files.items() if path.exists()})

    def _open_folder(self, output: Path | None, default_output: Path, config_text: str) -> Path:
        if self.resumed is not None and self.resumed.continues_in_place(output):
            write_text(self.resumed.folder / CONFIG, config_text)
            print(f"Resuming in {self.resumed.folder}")
            return self.resumed.folder
        folder = claim_folder(output or default_output, config_text, self.resumed)
        if output not in (None, folder):
            print(f"{output} holds another run, which is kept. To continue that one, use --resume.")
        print(f"Run folder: {folder}")
        return folder

    @property
    def _has_trained(self) -> bool:
        return self.trainer.global_step > (self.resumed.steps if self.resumed else 0)

    def _fit(self) -> None:
        checkpoint = self.resumed.checkpoint if self.resumed else None
        self.trainer.fit(self.module, datamodule=self.data, ckpt_path=checkpoint)
        if checkpoint is not None and not self._has_trained:
            # With no epoch left, Lightning never swaps a weight average in. The file holds it.
            self.module.load_state_dict(read_pickled(checkpoint)["state_dict"])

    def _write_page(self, folder: Path, scores: Scores | None) -> None:
        """A run that is stopped before it changes anything keeps the page and scores it had."""
        if scores is None and self._has_trained:
            (folder / SCORES).unlink(missing_ok=True)
        is_outdated = scores is not None or self._has_trained or not (folder / PAGE).exists()
        if is_outdated and (folder / METRICS).exists():
            write_training_page(folder / PAGE, folder / METRICS, scores)
