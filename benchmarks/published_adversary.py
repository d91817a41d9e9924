"""The default adversary's passes in turn, distances and CPU time, on batches of training images.

Run this file by its path. With PYTHONPATH set to another checkout, it measures that one.
"""

import argparse
import time
from collections import Counter
from pathlib import Path

import torch
from torch import Tensor, nn

from sdf_at.data import Layout, read_splits
from sdf_at.models import load_model
from sdf_at.runs import keep_freed_memory
from sdf_at.training import SuperDeepFool

_BATCH_SIZE = 128


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--batches", type=int, default=2)
    parser.add_argument("--norm", default="l2")
    options = parser.parse_args()
    keep_freed_memory()
    model = load_model(options.model).eval().to(memory_format=torch.channels_last)
    train = read_splits("cifar10", options.data, Layout()).train
    assert train is not None
    calls = Counter[str]()

    def count(layer: nn.Module, inputs: object, logits: Tensor) -> None:
        calls["forward"] += 1
        if logits.requires_grad:
            logits.register_hook(lambda _: calls.update(["backward"]))

    model.register_forward_hook(count)
    adversary = SuperDeepFool(norm=options.norm, cap=None)
    for name in ("float32", "bf16"):
        sums = Counter[str]()
        for rows in torch.arange(options.batches * _BATCH_SIZE).split(_BATCH_SIZE):
            images, labels = train.batch(rows)
            calls.clear()
            start = time.process_time()
            with torch.autocast("cpu", torch.bfloat16, enabled=name == "bf16"):
                examples = adversary(model, images.contiguous(), labels)
            row = {"passes in turn": calls.total(), "seconds": time.process_time() - start}
            row["passes an image"] = examples.forwards + examples.backwards
            row["mean distance"] = float(examples.norm.mean())
            with torch.no_grad(), torch.autocast("cpu", torch.bfloat16, enabled=name == "bf16"):
                row["fooled"] = float((model(examples.images).argmax(1) != labels).float().mean())
            sums.update(row)
        print(
            name, *(f"{key} {total / options.batches:.4g}" for key, total in sums.items()), sep=", "
        )


if __name__ == "__main__":
    main()
