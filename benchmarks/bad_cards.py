"""The time and memory that refusing a hostile model card takes, beyond start-up.

python -m benchmarks.bad_cards
"""

import contextlib
import importlib
import io
import json
import os
import resource
import tempfile
import time
from pathlib import Path

from safetensors.torch import save_file

from sdf_at.cli import main
from sdf_at.models import WideResNet


def card(class_path: str = "sdf_at.models.WideResNet", **init_args: object) -> dict[str, object]:
    return {"format": 1, "architecture": {"class_path": class_path, "init_args": init_args}}


def timm(name: str = "resnet10t", **options: object) -> dict[str, object]:
    return card("sdf_at.models.Timm", name=name, options=options)


CARDS = {
    "timm's checkpoint_path": timm(checkpoint_path="other.pt"),
    "timm's URL": timm(pretrained=True, pretrained_cfg_overlay={"url": "http://127.0.0.1:9/a"}),
    "any module": card("this.s"),
    "width 5,000": card(depth=10, width=5000),
    "depth 6,000,004": card(depth=6_000_004, width=1),
    "image size 200,000": card(depth=10, width=1) | {"image_size": 200_000},
    "LeNet for that size": card("sdf_at.models.LeNet", image_size=200_000),
    "a ViT 19,000 deep": timm("vit_tiny_patch16_224", depth=19_000),
    "an unknown key": card(depth=10, width=1) | {"colour": 1},
    "broken JSON": None,
}


def refuse(name: str, file: Path) -> None:
    """Call it in a forked process, whose peak memory starts at what it was forked with."""
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    with contextlib.redirect_stderr(message := io.StringIO()):
        status = main(["evaluate", str(file), "--data.dataset", "digits"])
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    seconds, lines = time.process_time() - start, len(message.getvalue().splitlines())
    print(f"| {name} | {status} | {lines} | {seconds:.2f} | {megabytes:.0f} |", flush=True)


if __name__ == "__main__":
    for module in ("sdf_at.report", "sdf_at.runs.evaluate"):  # The command's start-up.
        importlib.import_module(module)
    fitting = dict(WideResNet(10, 1).state_dict())
    print("| Card | Exit status | Lines | CPU seconds | MB |\n|---|---|---|---|---|", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "model.safetensors")
        for kind, weights in (("", fitting), (", one tensor", {"a": fitting["fc.bias"]})):
            for name, stored in CARDS.items():
                save_file(weights, file, {"sdf_at": json.dumps(stored) if stored else "{"})
                if os.fork() == 0:
                    refuse(name + kind, file)
                    os._exit(0)
                os.wait()
