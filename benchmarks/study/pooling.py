"""Does pooling, in place of strides, raise a naturally trained network's distance?"""

from pathlib import Path

from benchmarks.study.commands import DISTANCE_AND_CURVATURE, Evaluation, evaluate, train
from benchmarks.study.intervals import claim_of_ratio, median_cell, share_cell

_EPOCHS = 2  # Equal updates, not equal time: the claim is about the architecture.


def _measure(pooling: str, data: Path, folder: Path) -> Evaluation:
    network = {"class_path": "sdf_at.models.MobileNet", "init_args": {"pooling": pooling}}
    model = {"network": network, "clean": {"epochs": _EPOCHS}, "adversarial": {"epochs": 0}}
    weights = train({"model": model}, data, folder)
    return evaluate(weights, data, f"{DISTANCE_AND_CURVATURE} --samples 300", folder / "geometry")


def _claim(pooled: Evaluation, strided: Evaluation) -> str:
    """Over the images that both networks classify correctly."""
    pairs = [
        [float(row["l2/sdf-20"]) for row in rows]
        for rows in zip(pooled.samples, strided.samples, strict=True)
        if all(row["label"] == row["predicted"] for row in rows)
    ]
    return claim_of_ratio(*zip(*pairs, strict=True))


def table(data: Path, output: Path) -> list[str]:
    networks = {name: _measure(name, data, output / name) for name in ("none", "max", "lp")}
    lines = ["| Pooling | Clean | Median l2 | Distance over none's |", "|:---|---:|---:|---:|"]
    for name, scores in networks.items():
        clean, median = share_cell(scores.results["clean"]), median_cell(scores.results)
        claim = "" if name == "none" else _claim(scores, networks["none"])
        lines.append(f"| {name} | {clean} | {median} | {claim} |")
    return lines
