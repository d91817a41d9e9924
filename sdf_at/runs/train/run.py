"""One training run, from its folder to its closing table."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning import Trainer

from sdf_at._core.files import write_text
from sdf_at.data import ImageData
from sdf_at.models import read_pickled, write_safetensors
from sdf_at.report import print_before_and_after, write_training_page
from sdf_at.runs.train.checkpoints import BEST, CLEAN, LAST, KeepCheckpoints
from sdf_at.runs.train.csv_log import CsvLog
from sdf_at.runs.train.run_folder import CONFIG, Resumed, claim_folder
from sdf_at.runs.train.wandb_log import WandbLog, WandbSettings, is_wanted
from sdf_at.training import AdversarialTraining
from sdf_at.training.callbacks import MeasuringCallback

METRICS, PAGE, EXPORT = "metrics.csv", "report.html", "model.safetensors"
_FILES = {
    LAST: "Last checkpoint",
    CLEAN: "Before the adversarial phase",
    BEST: "Most robust on validation",
    EXPORT: "Last weights",
    METRICS: "Log",
    PAGE: "Curves",
    CONFIG: "Config",
}


@dataclass
class Run:
    """Only the first process touches the run's folder, so the others need not agree on its name."""

    trainer: Trainer
    module: AdversarialTraining
    data: ImageData
    checkpoints: KeepCheckpoints
    measurements: Sequence[MeasuringCallback]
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
        scores: dict[str, dict[str, float]] = {}
        try:
            checkpoint = self.resumed.checkpoint if self.resumed else None
            self.trainer.fit(self.module, datamodule=self.data, ckpt_path=checkpoint)
            if self.trainer.is_global_zero:
                write_safetensors(self.module.model, folder / EXPORT)
            scores = self._test(folder)
        finally:
            if tracker is not None:
                upload = folder / EXPORT if scores and self.wandb.log_model else None
                tracker.finish(bool(scores), upload)
            if self.trainer.is_global_zero and (folder / METRICS).exists():
                write_training_page(folder / PAGE, folder / METRICS, scores)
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

    def _test(self, folder: Path) -> dict[str, dict[str, float]]:
        """Score the model on test images as it was before the adversarial phase, and as it is."""
        strategy, module = self.trainer.strategy, self.module
        attacked = module.adversarial.epochs and self.trainer.current_epoch > module.clean.epochs
        weights = {"After" if attacked else "Trained": module.state_dict()}
        if attacked and self.trainer.is_global_zero and (folder / CLEAN).exists():
            weights = {"Before": read_pickled(folder / CLEAN)["state_dict"], **weights}
        copies = {
            name: {key: value.to("cpu", copy=True) for key, value in state.items()}
            for name, state in weights.items()
        }
        scores = {}
        for name, state in strategy.broadcast(copies).items():
            if self.trainer.is_global_zero:
                print(f"Measuring on test images: {name.lower()}")
            module.load_state_dict(state)
            module._test_prefix = prefix = "before" if name == "Before" else "test"
            logged = self.trainer.test(module, datamodule=self.data, verbose=False)
            accuracy = logged[0][f"{prefix}/accuracy"] if logged else float("nan")
            scores[name] = {"Clean accuracy": accuracy} | {
                figure.label: figure.value
                for callback in self.measurements
                for figure in callback._latest
                if figure.label
            }
        return scores
