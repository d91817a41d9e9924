"""Log how fast training goes, where its time goes, and how much memory it takes."""

import sys
import time
import warnings
from collections import defaultdict, deque
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.profilers import Profiler

from sdf_at.data import TrainingBatches, as_sequence

_PARTS = ("loading", "adversary", "update", "validation")
# How the actions that the Trainer's profiler is told of end. All other time is the update's.
_ACTIONS = {
    "train_dataloader_next": "loading",
    "training_batch_to_device": "loading",
    "adversary": "adversary",
}
_BOTTLENECK_FRACTION, _SECONDS_TO_JUDGE = 1 / 3, 30


class LogThroughput(Callback):
    """Logs `speed/` keys for each epoch, and warns once if training mostly waits for its data."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._clock, self._images, self._has_warned = _Clock(pl_module.device), 0, False
        self._before = dict.fromkeys(_PARTS, 0.0)
        vars(trainer)["profiler"] = _Listener(vars(trainer)["profiler"], self._clock)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._clock.turn_to("update")
        if pl_module.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(pl_module.device)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._images += len(as_sequence(batch)[0]) * trainer.world_size
        if self._has_warned or not trainer.is_global_zero:
            return
        seconds = self._clock.seconds()
        training = sum(seconds.values()) - seconds["validation"]
        if training > _SECONDS_TO_JUDGE and seconds["loading"] > _BOTTLENECK_FRACTION * training:
            self._has_warned = True
            waiting = f"Training spends {seconds['loading'] / training:.0%} of its time"
            advice = _advice(trainer.train_dataloader)
            warnings.warn(f"{waiting} loading data. {advice}", stacklevel=1)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if isinstance(vars(trainer)["profiler"], _Listener):
            self._clock.turn_to("validation")

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if isinstance(vars(trainer)["profiler"], _Listener):
            self._clock.turn_to("update")

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._clock.turn_to(None)
        so_far = self._clock.seconds(wait=True)
        seconds = {part: so_far[part] - self._before[part] for part in _PARTS}
        if self._images and (training := sum(seconds.values()) - seconds["validation"]):
            whole = sum(seconds.values())
            metrics = {f"speed/{part}_fraction": seconds[part] / whole for part in _PARTS}
            metrics["speed/images_per_second"] = self._images / training
            metrics["speed/images"] = float(self._images)
            pl_module.log_dict(metrics, sync_dist=True)
            memory = peak_gigabytes(pl_module.device)
            pl_module.log("speed/peak_memory_gb", memory, reduce_fx="max", sync_dist=True)
        self._before, self._images = so_far, 0

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        vars(trainer)["profiler"] = vars(trainer)["profiler"].profiler


def peak_gigabytes(device: torch.device) -> float:
    """Of a GPU's tensors since the epoch began, or else of the whole process since it began."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e9
    if sys.platform == "win32":
        return torch.nan
    import resource  # Windows has no such module.

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e9 if sys.platform == "darwin" else peak * 1024 / 1e9


def wait_for(device: torch.device) -> None:
    torch.zeros((), device=device).item()


def _advice(loader: object) -> str:
    if not isinstance(loader, TrainingBatches):
        return "Raise num_workers of your DataLoader, and give the job a CPU core for each."
    if not loader.needs_workers:
        return "The images are in memory, so look to augmentation, such as --data.rand_augment."
    return (
        f"Raise --data.workers, which is {loader.share.workers}, and give the job a CPU core for "
        "each. Pictures that are stored at the size they are used at also load faster."
    )


class _Clock:
    """Adds up each part's seconds. A GPU lags behind the host, so there it notes the times itself,
    as events that are read once it has passed them."""

    def __init__(self, device: torch.device) -> None:
        self._is_gpu = device.type == "cuda"
        self._marks = deque[tuple[str | None, Any]]()
        self._seconds = defaultdict[str | None, float](float)

    def turn_to(self, part: str | None) -> None:
        mark = torch.cuda.Event(enable_timing=True) if self._is_gpu else _HostEvent()
        mark.record()
        self._marks.append((part, mark))

    def seconds(self, *, wait: bool = False) -> dict[str, float]:
        marks = self._marks
        if wait:
            marks[-1][1].synchronize()
        while len(marks) > 1 and marks[1][1].query():
            part, start = marks.popleft()
            self._seconds[part] += start.elapsed_time(marks[0][1]) / 1000
        return {part: self._seconds[part] for part in _PARTS}


class _HostEvent:
    def record(self) -> None:
        self.time = time.perf_counter()

    def elapsed_time(self, end: "_HostEvent") -> float:
        return 1000 * (end.time - self.time)

    def query(self) -> bool:
        return True

    def synchronize(self) -> None:
        """The host has passed it."""


class _Listener(Profiler):
    """Stands in front of the Trainer's own profiler, as no hook tells when loading starts."""

    def __init__(self, profiler: Profiler, clock: _Clock) -> None:
        super().__init__()
        self.profiler, self._clock = profiler, clock

    def start(self, action_name: str) -> None:
        self.profiler.start(action_name)
        if part := _ACTIONS.get(action_name.rpartition(".")[2]):
            self._clock.turn_to(part)

    def stop(self, action_name: str) -> None:
        if action_name.rpartition(".")[2] in _ACTIONS:
            self._clock.turn_to("update")
        self.profiler.stop(action_name)

    def teardown(self, stage: str | None) -> None:
        self.profiler.teardown(stage)
