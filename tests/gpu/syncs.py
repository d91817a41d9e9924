"""Find the lines at which the host waits for the GPU."""

import traceback
import warnings
from collections import Counter
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch
from lightning import Callback

_OURS_OR_THEIRS = ("/sdf_at/", "/lightning/", "/torchmetrics/", "/torch/amp/", "/torch/optim/")


@contextmanager
def noting_syncs(note):
    """Calls `note` with each one's file and line."""

    def show(message, *origin, **rest):
        if "synchronizing CUDA operation" in str(message):
            stack = traceback.StackSummary.extract(traceback.walk_stack(None), lookup_lines=False)
            known = [f for f in stack if any(part in f.filename for part in _OURS_OR_THEIRS)]
            ours = [frame for frame in known if "/sdf_at/" in frame.filename]
            places = (f"{Path(f.filename).name}:{f.lineno}" for f in known[:1] + ours[:1])
            note(" from ".join(dict.fromkeys(places)))

    with warnings.catch_warnings():
        warnings.filterwarnings("always", ".*synchronizing CUDA operation")
        warnings.showwarning = show
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode("default")


# By (epoch, batch). A step lasts until the next starts, so it includes logging and loading.
SYNCS_IN_STEP: dict[tuple[int, int], Counter] = {}


class NoteSyncs(Callback):
    def __init__(self):
        self._watch = ExitStack()

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        self._watch.close()
        if not trainer.is_last_batch:  # Validation and the epoch's logs follow that one.
            places = SYNCS_IN_STEP[trainer.current_epoch, batch_idx] = Counter()
            self._watch.enter_context(noting_syncs(lambda place: places.update([place])))

    def on_train_end(self, trainer, pl_module):
        self._watch.close()
