"""Does SDF(∞,1) beat DeepFool and the other SDF(m, n), and lie closer to the normal?"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from benchmarks import subjects
from benchmarks.study.commands import Sample, evaluate
from benchmarks.study.intervals import claim_of_gain, claim_of_ratio
from sdf_at.attacks import superdeepfool

_SAMPLES = dict.fromkeys(subjects.SMALL_MODELS, 300) | {subjects.RESNET: 60}


def _variant(model: nn.Module, images: Tensor, labels: Tensor, norm: Any, m: int, n: int) -> Tensor:
    result = superdeepfool(model, images, labels, norm=norm, deepfool_steps=m, projections=n)
    return result.adversarial


sdf_1_1, sdf_1_3, sdf_3_1 = (partial(_variant, m=m, n=n) for m, n in ((1, 1), (1, 3), (3, 1)))
_OTHERS = {
    "DeepFool": "deepfool",
    "SDF(1,1)": f"{__name__}:sdf_1_1",
    "SDF(1,3)": f"{__name__}:sdf_1_3",
    "SDF(3,1)": f"{__name__}:sdf_3_1",
}


def _fooled(samples: Sequence[Sample], attack: str) -> list[Sample]:
    return [row for row in samples if math.isfinite(float(row[f"l2/{attack}"]))]


def _comparisons(samples: Sequence[Sample]) -> Iterator[str]:
    """Each image is its own control, so only those that both attacks fool are compared."""
    ours = _fooled(samples, "sdf")
    for label, other in _OTHERS.items():
        their_distance, our_distance, their_cosine, our_cosine = (
            [float(row[f"l2/{column}"]) for row in _fooled(ours, other)]
            for column in (other, "sdf", f"{other}/cosine", "sdf/cosine")
        )
        yield (
            f"{label} | {len(ours)}, {len(_fooled(samples, other))} of {len(samples)} | "
            f"{claim_of_ratio(their_distance, our_distance)} | "
            f"{claim_of_gain(our_cosine, their_cosine)}"
        )


def table(data: Path, models: Path, output: Path) -> list[str]:
    flags = f"--norms l2 --measure minimum_norm geometry --attacks sdf {' '.join(_OTHERS.values())}"
    lines = [
        "| Model | Other | Fooled by SDF(∞,1), other | Its distance / SDF(∞,1)'s | Cosine gain |",
        "|:---|:---|---:|---:|---:|",
    ]
    for name, count in _SAMPLES.items():
        source = subjects.source(name, models)
        samples = evaluate(source, data, f"{flags} --samples {count}", output / name).samples
        correct = [row for row in samples if row["label"] == row["predicted"]]
        lines += [f"| {name} | {line} |" for line in _comparisons(correct)]
    return lines
