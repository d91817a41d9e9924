"""A training run, from its settings to its last table. Bad input is refused before any work."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from lightning import seed_everything

from sdf_at.experiment.autoconfig import fit_to_data, radius_notes
from sdf_at.experiment.callbacks import measuring_callbacks
from sdf_at.experiment.checkpoints import KeepCheckpoints
from sdf_at.experiment.collapse import CollapseGuard
from sdf_at.experiment.config import resolve
from sdf_at.experiment.data import build_data, lend_validation_images, load_data, record_data
from sdf_at.experiment.dry_run import dry_run
from sdf_at.experiment.finetune import FineTuning
from sdf_at.experiment.folder import run_folder
from sdf_at.experiment.layers import Layer, above_recipes
from sdf_at.experiment.model import build_model, build_module
from sdf_at.experiment.outputs import Outputs
from sdf_at.experiment.rehearsal import rehearse
from sdf_at.experiment.resume import Resumed
from sdf_at.experiment.stopping import stopping_together
from sdf_at.experiment.summary import print_expected_time, print_summary
from sdf_at.experiment.time_estimate import Work
from sdf_at.experiment.trainer import build_trainer, fit, threads_for
from sdf_at.experiment.wandb_log import check_wandb
from sdf_at.runs.threads import using_threads

COLLAPSED = 3  # The exit status.


def train(layers: Sequence[Layer], resumed: Resumed | None, default_folder: Path) -> int:
    """Returns the exit status."""
    config, asked = resolve(layers), above_recipes(layers)
    config.check()
    check_wandb(config.wandb)
    seed_everything(config.seed, verbose=False)

    # A fine-tune's source comes first, as its card says how to resize the images.
    source = None
    if config.finetune is not None and (resumed is None or resumed.checkpoint is None):
        source = FineTuning(config, layers)
    data, described = build_data(config, source, resumed)
    config, data, choices = fit_to_data(config, layers, data, described, source, resumed)

    model, config = build_model(config, asked, data, described, source, resumed)
    module, notes = build_module(config, model, described)
    if resumed is not None:
        resumed.check_can_continue(config, asked, module)

    validation, measurements = measuring_callbacks(config)
    guard = CollapseGuard(
        validation,
        module.threats,
        stops=config.stop_on_collapse,
        expects_robustness=config.expect_robustness,
    )
    checkpoints = KeepCheckpoints(config, guard, resumed)
    trainer = build_trainer(config, module, described.shape, [*measurements, guard], checkpoints)
    outputs = Outputs(config, trainer, module, measurements, guard)
    threads = threads_for(trainer, module, data, described)
    with using_threads(threads):
        print_summary(config, trainer, module, data, described, measurements, resumed, choices)
        epochs_done = resumed.epochs if resumed else 0
        work = Work.ahead(trainer, module, data, described, measurements, epochs_done)
        paces = rehearse(trainer, module, data, described)
    if trainer.is_global_zero and not config.dry_run:
        print_expected_time(trainer, module, work.seconds(paces), epochs_done > 0)

    described = load_data(data, described, trainer)  # Last, as it may download.
    history, overlaps = record_data(config, module.model, data, described, resumed)
    # The checkpoints keep these, so that a resume, which opens no source, still tells them.
    checkpoints.source_notes = [*(resumed.source_notes if resumed else model.notes), *history]
    notes = [*checkpoints.source_notes, *notes, *overlaps, *radius_notes(module, data)]
    notes += [*described.notes, *lend_validation_images(data)]
    if trainer.is_global_zero:
        for note in notes:
            warnings.warn(note, stacklevel=1)

    if config.dry_run:
        with using_threads(threads):
            dry_run(config, trainer, module, data, outputs, resumed, work, paces, default_folder)
        return 0
    with run_folder(config, default_folder, resumed, trainer.is_global_zero) as folder:
        outputs.open(folder, resumed)
        with using_threads(threads), stopping_together(trainer, folder, outputs.close):
            fit(trainer, module, data, resumed)
            outputs.export_and_evaluate(data, notes)
    outputs.print_results()
    return COLLAPSED if guard.has_collapsed else 0
