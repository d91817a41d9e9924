"""A whole run in miniature, on the real devices, which finds late faults now and keeps nothing."""

import statistics
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast

from lightning import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.nn import functional

from sdf_at._core.file_names import CLEAN, CONFIG, LAST
from sdf_at._core.files import write_text
from sdf_at._core.model_access import frozen
from sdf_at._core.text import say
from sdf_at.data import as_sequence
from sdf_at.evaluation import Batch
from sdf_at.evaluation.conditions import uncompiled
from sdf_at.experiment.config import TrainConfig
from sdf_at.experiment.outputs import Outputs
from sdf_at.experiment.rehearsal import Paces
from sdf_at.experiment.resume import Resumed
from sdf_at.experiment.stopping import stopping_together
from sdf_at.experiment.summary import format_expected
from sdf_at.experiment.throughput import peak_gigabytes, wait_for
from sdf_at.experiment.time_estimate import PASSES_A_STEP, Work, expected_classes
from sdf_at.experiment.trainer import fit
from sdf_at.training import AdversarialTraining, SuperDeepFool
from sdf_at.training.callbacks import AutoAttackCallback, MeasuringCallback
from sdf_at.training.labels import are_soft
from sdf_at.training.monitors import callbacks_of
from sdf_at.training.samples import Samples

# What each part may take decides its size, within these counts.
_SECONDS_A_PHASE, _LEAST_STEPS, _MOST_STEPS = 15, 2, 25
_SECONDS_A_MEASUREMENT, _LEAST_IMAGES = 4, 1
_WARM_UP_STEPS = 2  # In these, cuDNN chooses its kernels and DDP its buckets.


def dry_run(
    config: TrainConfig,
    trainer: Trainer,
    module: AdversarialTraining,
    data: LightningDataModule,
    outputs: Outputs,
    resumed: Resumed | None,
    work: Work,
    paces: Paces,
    default_folder: Path,
) -> None:
    """Every process calls this. The first one's `paces` count."""
    timer = _TimePhases()
    cast(Any, trainer).callbacks += [_Shrink(work, paces, resumed.epochs if resumed else 0), timer]
    output = Path(config.output or default_folder).expanduser()
    with _scratch_folder(output) as folder, warnings.catch_warnings():
        # So few steps and images say nothing of the model.
        warnings.filterwarnings("ignore", module=r"sdf_at\.(training\.callbacks|.*\.collapse)")
        for keeper in callbacks_of(trainer, ModelCheckpoint):
            keeper.dirpath = str(folder / "own")
        write_text(folder / CONFIG, config.text())
        outputs.open(folder, None)
        with stopping_together(trainer, None, outputs.close):
            fit(trainer, module, data, resumed)
            last = trainer.strategy.broadcast(folder / LAST)
            trainer.fit(module, datamodule=data, ckpt_path=last)  # Restores all, and trains none.

            for suite in callbacks_of(trainer, AutoAttackCallback):
                if suite.samples and trainer.limit_test_batches:
                    _begin_suite(suite, trainer, module, data)
                suite.samples = 0
            (folder / CLEAN).unlink(missing_ok=True)  # One evaluation will do.
            outputs.export_and_evaluate(data, [])
    if trainer.is_global_zero:
        table = _table(trainer, module, timer.phases, work, paces)
        say("", "The dry run passed, and nothing of it is kept.", "", *table)


@contextmanager
def _scratch_folder(output: Path) -> Iterator[Path]:
    """On the disk that the run would write to, which every node can read."""
    nearest = next(place for place in output.absolute().parents if place.is_dir())
    with TemporaryDirectory(prefix=".dry-run-", dir=nearest) as folder:
        yield Path(folder)


class _Shrink(Callback):
    """Cuts each phase down to one short epoch, and each measurement to a few images."""

    def __init__(self, work: Work, paces: Paces, epochs_done: int) -> None:
        self._work, self._paces, self._epochs_done = work, paces, epochs_done
        self._has_shrunk = False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self._has_shrunk:
            return
        self._has_shrunk, paces = True, trainer.strategy.broadcast(self._paces)
        module, parts = cast(AdversarialTraining, pl_module), trainer.accumulate_grad_batches

        left, done = self._work.epochs, self._epochs_done
        clean = done + 1 if left.clean else min(module.clean.epochs, done)
        adversarial = max(done - clean, 0) + bool(left.adversarial)
        module.clean = replace(module.clean, epochs=clean)
        module.adversarial = replace(module.adversarial, epochs=adversarial)
        trainer.fit_loop.min_epochs = trainer.fit_loop.max_epochs = clean + adversarial
        trainer.fit_loop.epoch_loop.max_steps = -1

        steps = _SECONDS_A_PHASE / (parts * paces.adversarial_batch)
        trainer.limit_train_batches = parts * _within(steps, _LEAST_STEPS, _MOST_STEPS)
        trainer.limit_val_batches = 1 if trainer.limit_val_batches else 0
        trainer.limit_test_batches = 1 if trainer.limit_test_batches else 0
        trainer.check_val_every_n_epoch, trainer.val_check_interval = 1, 1.0
        for one in callbacks_of(trainer, MeasuringCallback):
            seconds = one.measurement(module.threats).passes * paces.measuring_pass
            images = _within(_SECONDS_A_MEASUREMENT / seconds, _LEAST_IMAGES, one.batch_size)
            one.samples = min(one.samples, images * trainer.world_size)
        for track in module.curriculum.tracks:
            if isinstance(track.adversary, SuperDeepFool):
                # On an untrained network, one round takes as many passes as all do later.
                track.adversary.iterations = 1


def _within(count: float, least: int, most: int) -> int:
    """The least, too, where the rehearsal failed and the count is NaN."""
    return int(min(count, most)) if count > least else least


@dataclass
class _Phase:
    """Each batch's seconds, the checkpoints' seconds, and the adversary's passes for an image."""

    batches: list[float] = field(default_factory=list)
    checkpoints: float = 0.0
    passes: float = 0.0
    gigabytes: float = 0.0


class _TimePhases(Callback):
    def __init__(self) -> None:
        self.phases: dict[str, _Phase] = {}
        self._phase, self._mark = _Phase(), 0.0

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._phase.checkpoints = self._lap(pl_module)  # They come after every other hook.
        self._phase = self.phases[cast(AdversarialTraining, pl_module).place.name] = _Phase()

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        module = cast(AdversarialTraining, pl_module)
        self._phase.batches.append(self._lap(module))
        if module.place.name != "clean" and not module.adversary.fixed_shapes:
            _label_as_learnt(module, batch)
            self._lap(module)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._phase.batches[-1] += self._lap(pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        logged, keys = trainer.callback_metrics, ("adversary/forwards", "adversary/backwards")
        self._phase.passes = sum(float(logged.get(key) or 0) for key in keys)
        self._phase.gigabytes = peak_gigabytes(pl_module.device)
        self._lap(pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._phase.checkpoints = self._lap(pl_module)
        self._phase = _Phase()

    def _lap(self, module: LightningModule) -> float:
        wait_for(module.device)
        before, self._mark = self._mark, time.perf_counter()
        return self._mark - before


def _label_as_learnt(module: AdversarialTraining, batch: Any) -> None:
    """SDF leaves a misclassified image alone, so an untrained network would make it look cheap."""
    images, labels = as_sequence(batch)[:2]
    with frozen(module.model), uncompiled():
        answers = module(images).argmax(1)
    if are_soft(labels):
        answers = functional.one_hot(answers, labels.shape[1])
    labels.copy_(answers.view_as(labels))


class _TimeIsUp(BaseException):
    """No attack's own handling of errors may catch it."""


def _begin_suite(
    suite: AutoAttackCallback,
    trainer: Trainer,
    module: AdversarialTraining,
    data: LightningDataModule,
) -> None:
    """A suite takes thousands of passes for even one image, so it is stopped after a while."""
    module.to(trainer.strategy.root_device)
    samples = Samples(data.test_dataloader(), suite.samples // trainer.world_size or 1, trainer)
    images, _ = samples.batch(range(len(samples)))
    with frozen(module.model), uncompiled():
        batch = Batch(images, module(images).argmax(1))
        deadline = time.monotonic() + _SECONDS_A_MEASUREMENT

        def stop(*call: Any) -> None:
            if time.monotonic() > deadline:
                raise _TimeIsUp

        with module.model.register_forward_pre_hook(stop), suppress(_TimeIsUp):
            suite.measurement(module.threats).run_within_memory(module.model, batch)
    module.cpu()


def _table(
    trainer: Trainer,
    module: AdversarialTraining,
    phases: dict[str, _Phase],
    work: Work,
    paces: Paces,
) -> list[str]:
    parts = trainer.accumulate_grad_batches
    batch = {
        name: statistics.fmean(phase.batches[_WARM_UP_STEPS * parts :] or phase.batches[-1:])
        for name, phase in phases.items()
    }
    is_published = isinstance(module.adversary, SuperDeepFool) and module.adversary.budget is None
    if is_published and "adversarial" in phases:  # Its passes depend on the network.
        classes = expected_classes(module)
        expected, taken = module.adversary.expected_passes(classes), phases["adversarial"].passes
        batch["adversarial"] *= (expected + PASSES_A_STEP) / (taken + PASSES_A_STEP)
    checkpoints = min((phase.checkpoints for phase in phases.values()), default=0)
    paces = Paces(
        batch.get("clean", 0), batch.get("adversarial", 0), paces.measuring_pass, checkpoints
    )
    estimate = work.seconds(paces)

    rows = [("", "Seconds a step", "Peak memory", "Expected time")]
    for name, phase in phases.items():
        step, seconds = f"{parts * batch[name]:.3g}", format_expected(getattr(estimate, name))
        rows.append((f"{name.capitalize()} phase", step, f"{phase.gigabytes:.1f} GB", seconds))
    memory = f"{peak_gigabytes(trainer.strategy.root_device):.1f} GB"
    rows.append(("Final evaluation", "", memory, format_expected(estimate.final)))
    rows.append(("In all", "", "", format_expected(sum(estimate))))
    return ["{:18}{:>14}{:>14}{:>16}".format(*row) for row in rows]
