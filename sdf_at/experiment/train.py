"""A training run, from its settings to its last table. Bad input is refused before any work."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from lightning import LightningDataModule, Trainer, seed_everything
from lightning.fabric.utilities.exceptions import MisconfigurationException

from sdf_at._core.errors import InputError
from sdf_at.experiment.autoconfig import choose_from_data, radius_notes, without_unsuited_flips
from sdf_at.experiment.base_layers import asked_of_the_source
from sdf_at.experiment.callbacks import measuring_callbacks
from sdf_at.experiment.checkpoints import KeepCheckpoints
from sdf_at.experiment.collapse import CollapseGuard
from sdf_at.experiment.config import resolve
from sdf_at.experiment.data import build_data, lend_validation_images, load_data, record_data
from sdf_at.experiment.finetune import FineTuning
from sdf_at.experiment.folder import run_folder
from sdf_at.experiment.layers import Layer, above_recipes
from sdf_at.experiment.model import build_model, build_module
from sdf_at.experiment.outputs import Outputs
from sdf_at.experiment.resume import Resumed
from sdf_at.experiment.stopping import stopping_together
from sdf_at.experiment.summary import print_summary
from sdf_at.experiment.trainer import build_trainer, threads_for
from sdf_at.models import read_pickled
from sdf_at.runs.threads import using_threads
from sdf_at.training import AdversarialTraining

COLLAPSED = 3  # The exit status.


def train(layers: Sequence[Layer], resumed: Resumed | None, default_folder: Path) -> int:
    """Returns the exit status."""
    config, asked = resolve(layers), above_recipes(layers)
    config.check()
    seed_everything(config.seed, verbose=False)

    # A fine-tune's source comes first, as its card says how to resize the images.
    source = None
    if config.finetune is not None and (resumed is None or resumed.checkpoint is None):
        source = FineTuning(config, asked_of_the_source(layers))
    data, described = build_data(config, source, resumed)
    if config.choose_from_data:
        config, data, choices = choose_from_data(config, layers, data, described, source)
    else:
        config, data, choices = without_unsuited_flips(config, layers, data, described, resumed)

    model, config = build_model(config, asked, data, described, source, resumed)
    module, notes = build_module(config, model, described)
    if resumed is not None:
        resumed.check_can_continue(config, asked, module)

    validation, measurements = measuring_callbacks(config)
    guard = CollapseGuard(validation, module.threats, stops=config.stop_on_collapse)
    checkpoints = KeepCheckpoints(config, guard, resumed)
    trainer = build_trainer(config, module, [*measurements, guard], checkpoints)
    outputs = Outputs(config, trainer, module, measurements, guard)
    threads = threads_for(trainer, module, data, described)
    with using_threads(threads):
        print_summary(config, trainer, module, data, described, measurements, resumed, choices)

    described = load_data(data, described, trainer)  # Last, as it may download.
    history, overlaps = record_data(config, module.model, data, described, resumed)
    # The checkpoints keep these, so that a resume, which opens no source, still tells them.
    checkpoints.source_notes = [*(resumed.source_notes if resumed else model.notes), *history]
    notes = [*checkpoints.source_notes, *notes, *overlaps, *radius_notes(module, data)]
    notes += [*described.notes, *lend_validation_images(data)]

    with run_folder(config, default_folder, resumed, trainer.is_global_zero) as folder:
        for note in notes if trainer.is_global_zero else ():
            warnings.warn(note, stacklevel=1)
        checkpoints.folder = folder
        outputs.open(folder, resumed)
        with using_threads(threads), stopping_together(trainer, folder, outputs.close):
            _fit(trainer, module, data, resumed)
            outputs.export_and_evaluate(data, notes)
    outputs.print_results()
    return COLLAPSED if guard.has_collapsed else 0


def _fit(
    trainer: Trainer,
    module: AdversarialTraining,
    data: LightningDataModule,
    resumed: Resumed | None,
) -> None:
    checkpoint = resumed.checkpoint if resumed else None
    try:
        trainer.fit(module, datamodule=data, ckpt_path=checkpoint)
    except (MisconfigurationException, RuntimeError) as error:
        # Lightning finds a monitored key missing only now. EarlyStopping has no error class.
        if isinstance(error, RuntimeError) and not str(error).startswith("Early stopping"):
            raise
        raise InputError(str(error).partition(" HINT:")[0]) from error
    if resumed and checkpoint and trainer.global_step == resumed.steps:
        # With no epoch left, Lightning never swaps a weight average in. The file holds it.
        module.load_state_dict(read_pickled(checkpoint)["state_dict"])
