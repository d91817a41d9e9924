"""Time the parts of a training step on copies, and leave no trace of it."""

import copy
import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain, repeat
from typing import Any, NamedTuple

import torch
from lightning import LightningDataModule, Trainer
from torch.optim import SGD, Adam, AdamW

from sdf_at.attacks.steps.trail import Crossing
from sdf_at.data import DataDescription, ImageData, TrainingBatches
from sdf_at.evaluation import full_precision
from sdf_at.experiment.callbacks import TuneKernels
from sdf_at.experiment.distributed import cores_a_rank
from sdf_at.experiment.throughput import wait_for
from sdf_at.models import without_test_time_augmentation
from sdf_at.training import AdversarialTraining, CrossEntropy, Muon, OnePass
from sdf_at.training.callbacks import MeasuringCallback
from sdf_at.training.context import Attack, Context
from sdf_at.training.monitors import callbacks_of

# A small network needs a whole batch to reach its real speed; a large one has no time for that.
_FIRST_BATCH_SIZE, _SECONDS_A_CALL, _MOST_REPEATS = 4, 1.0, 3
_SECONDS_OF_LIGHTNING_A_STEP = 0.004
_USUAL_BATCH_SIZE = 128


class Paces(NamedTuple):
    """Seconds in one process: for a batch, for one image's pass, and for an epoch's checkpoints."""

    clean_batch: float = math.nan
    adversarial_batch: float = math.nan
    measuring_pass: float = math.nan
    checkpoints: float = 0.0


class Passes(NamedTuple):
    """Seconds for one image, and the optimiser's for one step."""

    clean_update: float
    adversarial_update: float
    attack: float
    measuring: float
    optimizer: float


class Loading(NamedTuple):
    """Seconds for one image: those that the workers share, and those of the training process."""

    in_workers: float = 0.0
    in_process: float = 0.0
    workers: int = 0


def images_a_batch(trainer: Trainer, data: LightningDataModule) -> int:
    """In one process. Where a user's DataModule does not say, a usual size stands in."""
    if isinstance(data, ImageData):
        return max(data.batch_size // (trainer.world_size * trainer.accumulate_grad_batches), 1)
    stated = getattr(data, "batch_size", None) or data.hparams.get("batch_size")
    return stated if isinstance(stated, int) else _USUAL_BATCH_SIZE


def rehearse(
    trainer: Trainer,
    module: AdversarialTraining,
    data: LightningDataModule,
    described: DataDescription,
) -> Paces:
    """A user's own DataModule is left out, as reading from it may change what it gives next.

    Only the first process rehearses. Paces that it cannot find are NaN.
    """
    if not trainer.is_global_zero:
        return Paces()
    size = images_a_batch(trainer, data)
    measurements = callbacks_of(trainer, MeasuringCallback)
    measuring_size = max((one.batch_size for one in measurements), default=size)
    loading = Loading()
    try:
        with _leaving_no_trace(trainer):  # The copies are gone before its memory is given back.
            if isinstance(data, ImageData):
                loading = time_loading(trainer, data, size)
            passes = time_passes(trainer, module, described.shape, size, measuring_size)
    except (RuntimeError, TypeError):  # A model that cannot be copied still trains.
        return Paces()

    def batch(image: float) -> float:
        own = size * (image + loading.in_process) + _SECONDS_OF_LIGHTNING_A_STEP
        own += passes.optimizer / trainer.accumulate_grad_batches
        return _with_workers(trainer, own, size * loading.in_workers, loading.workers)

    attack = module.adversary.expected_passes(described.classes) * passes.attack
    adversarial = batch(passes.adversarial_update + attack)
    return Paces(batch(passes.clean_update), adversarial, passes.measuring)


def _with_workers(trainer: Trainer, own: float, reading: float, workers: int) -> float:
    """A step's seconds. Workers read while it runs, as far as there are cores for both."""
    if not workers:
        return own
    cores, on_cpu = cores_a_rank(trainer.num_devices), trainer.strategy.root_device.type == "cpu"
    busy = min(torch.get_num_threads() if on_cpu else 1, cores)
    return max(own, reading / workers, (busy * own + reading) / cores)


def time_loading(trainer: Trainer, data: ImageData, batch_size: int) -> Loading:
    """No worker is started."""
    whole, device = data.batches_to_time(), trainer.strategy.root_device
    size = min(batch_size, whole.batch_size)
    own = replace(
        whole,
        batch_size=size,
        extra_count=whole.extra_count * size // whole.batch_size,
        share=replace(whole.share, device=device, workers=0),
    )

    def pace(batches: TrainingBatches) -> float:
        return _seconds_of(partial(next, chain.from_iterable(repeat(batches))), device) / size

    if not (workers := whole.reader.workers):
        return Loading(in_process=pace(own))
    reading = pace(replace(own, crop_padding=0, flip=False, rand_augment=0, cutmix=None))
    return Loading(reading, max(pace(own) - reading, 0), workers)


@contextmanager
def _leaving_no_trace(trainer: Trainer) -> Iterator[None]:
    """cuDNN keeps its first choice of kernel for a shape, so it must choose as training would."""
    device, before = trainer.strategy.root_device, torch.backends.cudnn.benchmark
    trainer.accelerator.setup_device(device)
    torch.backends.cudnn.benchmark = before or bool(callbacks_of(trainer, TuneKernels))
    forked = [] if device.type == "cpu" else [device]
    try:
        with (
            torch.random.fork_rng(forked, device_type=device.type),
            warnings.catch_warnings(action="ignore"),
        ):
            yield
    finally:
        torch.backends.cudnn.benchmark = before
        if device.type == "cuda":
            torch.cuda.empty_cache()


def time_passes(
    trainer: Trainer,
    module: AdversarialTraining,
    shape: tuple[int, ...],
    batch_size: int,
    measuring_size: int,
) -> Passes:
    """A user's own objective or optimiser may keep state elsewhere, so it is not run."""
    device, mixed = trainer.strategy.root_device, trainer.precision_plugin.forward_context
    is_ours = type(module.objective).__module__.startswith("sdf_at.")
    model, objective, optimizer = copy.deepcopy(
        (module.model, module.objective if is_ours else CrossEntropy(), _known_optimizer(module))
    )
    torch.nn.ModuleList([model, objective]).to(device)
    if module.channels_last and len(shape) == 3:
        model.to(memory_format=torch.channels_last)
    objective.begin(model)

    def pace(work: Callable[[torch.Tensor, torch.Tensor], object], size: int) -> float:
        images = torch.rand(size, *shape, device=device)
        labels = torch.zeros(size, dtype=torch.long, device=device)
        return _seconds_of(partial(work, images, labels), device) / size

    def update(loss_of: Any, images: torch.Tensor, labels: torch.Tensor) -> None:
        ones = images.new_ones(len(images))
        found = Attack(ones, ones < 0, partial(Crossing, ones, ones > 0, labels))
        loss_of.context = Context(known_attack=found)
        model.zero_grad()
        with mixed():
            loss = loss_of(model, images, images, labels)[0]
        loss.backward()

    def attack(images: torch.Tensor, labels: torch.Tensor) -> None:
        with mixed(), without_test_time_augmentation(model):
            OnePass()(model, images, labels)

    def measure(images: torch.Tensor, labels: torch.Tensor) -> None:
        with full_precision():
            OnePass()(model, images, labels)

    size, batch_size = 0, max(batch_size, 2)  # Batch norm needs two.
    larger = min(_FIRST_BATCH_SIZE, batch_size)
    while larger == batch_size > size or larger >= 2 * size:
        size = larger
        clean = pace(partial(update, CrossEntropy()), size)
        larger = min(int(_SECONDS_A_CALL / clean), batch_size)
    attacked = clean if type(objective) is CrossEntropy else pace(partial(update, objective), size)
    if isinstance(optimizer, Muon):
        optimizer.follow_precision(trainer.precision, device)
    return Passes(
        clean,
        attacked * (2 if module.awp else 1),
        pace(attack, size) / 2,
        pace(measure, min(size, measuring_size)) / 2,
        _seconds_of(optimizer.step, device) if optimizer else 0.0,
    )


def _known_optimizer(module: AdversarialTraining) -> Any:
    if type(module).configure_optimizers is not AdversarialTraining.configure_optimizers:
        return None
    optimizer = module.configure_optimizers()
    return optimizer if type(optimizer) in (SGD, Adam, AdamW, Muon) else None


def _seconds_of(work: Callable[[], object], device: torch.device) -> float:
    """The shortest of a few calls. The first also sets up kernels, so there are at least two."""
    times: list[float] = []
    while len(times) < 2 or (len(times) <= _MOST_REPEATS and sum(times) < _SECONDS_A_CALL):
        start = time.perf_counter()
        work()
        wait_for(device)
        times.append(time.perf_counter() - start)
    return min(times)
