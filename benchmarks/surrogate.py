"""Robust accuracy behind a layer that rounds the pixels, straight through and with a surrogate."""

import torch
from torch import Tensor, nn

import sdf_at
from benchmarks.subjects import SHIPPED, cifar, load, parser_for


class Rounding(nn.Module):
    def forward(self, images: Tensor) -> Tensor:
        return torch.round(255 * images) / 255


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--model", default=SHIPPED)
    parser.add_argument("--threat", default="l2:0.5")
    parser.add_argument("--suite", default="sdf")
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--cases", nargs="+", default=["bare", "rounded", "surrogate"])
    given = parser.parse_args()
    bare, data = load(given.model, given.models), cifar(given.data, given.samples)
    for case in given.cases:
        results = sdf_at.evaluate(
            bare if case == "bare" else nn.Sequential(Rounding(), bare),
            *data,
            measure="robust_accuracy",
            suite=given.suite,
            threat=given.threat,
            surrogate=bare if case == "surrogate" else None,
            progress=False,
        ).results
        (row,) = results.robust_accuracy
        print(
            f"{case}: clean {results.clean.accuracy:.1%}, robust {row.accuracy:.1%}, {row.status}, "
            f"{row.forwards:.0f}/{row.backwards:.0f} passes",
            *results.warnings,
            sep="\n  ",
            flush=True,
        )


if __name__ == "__main__":
    main()
