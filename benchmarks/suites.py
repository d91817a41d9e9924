"""Time, passes and verdicts of the robust-accuracy suites, beside AutoAttack called directly.

Each run is kept in --output, so a stopped benchmark carries on. All of it takes hours on a CPU.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyautoattack import AutoAttack

from benchmarks import subjects
from benchmarks.referee import Counted
from sdf_at.evaluation import LIBRARY_NORMS, PAPER_EPSILONS, USUAL_EPSILON, robust_accuracy_sweep
from sdf_at.runs import keep_freed_memory, write_text

_SUITES = ("sdf", "autoattack", "autoattack++", "sdf+autoattack")


class Bench:
    def __init__(self, data: Path, models: Path, output: Path) -> None:
        self._data, self._output = data, output
        self._model = subjects.load("wrn-10-2-pgd-l2", models)
        output.mkdir(parents=True, exist_ok=True)

    def _kept(self, name: str, measure: Callable[[], Any]) -> Any:
        file = self._output / f"{name}.json"
        if not file.exists():
            write_text(file, json.dumps(measure()))
        return json.loads(file.read_text())

    def sweep(self, suite: str, norm: str, epsilons: list[float], count: int) -> list[Any]:
        def measure() -> list[Any]:
            inputs = self._model, *subjects.cifar(self._data, count)
            verdicts = robust_accuracy_sweep(*inputs, norm=norm, epsilons=epsilons, suite=suite)
            keys = ("epsilon", "accuracy", "seconds", "forwards", "backwards")
            return [
                {k: getattr(v, k) for k in keys} | {"robust": v.robust.tolist()} for v in verdicts
            ]

        radii = "_".join(f"{epsilon:.4g}" for epsilon in epsilons)
        rows = self._kept(f"{suite}-{norm}-{radii}-{count}", measure)
        for row in rows:
            print(
                f"| {count} | {norm} {row['epsilon']:.4g} | {suite}{' (sweep)' * (len(rows) > 1)} "
                f"| {row['accuracy']:.1%} | {row['forwards']:.0f}/{row['backwards']:.0f} | "
                f"{row['seconds']:.1f} |",
                flush=True,
            )
        return rows

    def one(self, suite: str, norm: str, epsilon: float, count: int) -> Any:
        return self.sweep(suite, norm, [epsilon], count)[0]

    def direct(self, norm: str, epsilon: float) -> list[bool]:
        def measure() -> list[bool]:
            images, labels = subjects.cifar(self._data, 100)
            attack = AutoAttack(Counted(self._model), norm=LIBRARY_NORMS[norm], eps=epsilon, seed=0)
            examples, _ = attack.run_standard_evaluation(images, labels)
            return (self._model(examples).argmax(1) == labels).tolist()

        return self._kept(f"direct-{norm}", measure)


def differences(one: list[bool], other: list[bool]) -> int:
    return sum(left != right for left, right in zip(one, other, strict=True))


def agreement(bench: Bench) -> None:
    for norm, epsilon in USUAL_EPSILON.items():
        rows = {suite: bench.one(suite, norm, epsilon, 100) for suite in _SUITES}
        differing = differences(rows["autoattack"]["robust"], bench.direct(norm, epsilon))
        print(f"{norm}: {differing} verdicts differ from the library called directly")


def large(bench: Bench) -> None:
    sdf, standard, quicker = (bench.one(suite, "l2", 0.5, 500) for suite in _SUITES[:3])
    print(
        f"sdf is {100 * (sdf['accuracy'] - standard['accuracy']):+.1f} points from autoattack, "
        f"{standard['seconds'] / sdf['seconds']:.0f} times faster; autoattack++ is "
        f"{standard['seconds'] / quicker['seconds']:.2f} times faster"
    )


def sweep(bench: Bench) -> None:
    epsilons = list(PAPER_EPSILONS["l2"])
    together = {suite: bench.sweep(suite, "l2", epsilons, 100) for suite in _SUITES}["autoattack"]
    apart = [bench.one("autoattack", "l2", epsilon, 100) for epsilon in epsilons]
    share = sum(row["seconds"] for row in together) / sum(row["seconds"] for row in apart)
    differing = [
        differences(a["robust"], b["robust"]) for a, b in zip(together, apart, strict=True)
    ]
    print(f"The sweep takes {share:.2f} of the time; verdicts that differ at each ε: {differing}")


def main() -> None:
    parts = {part.__name__: part for part in (agreement, large, sweep)}
    parser = subjects.parser_for(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--output", type=Path, default=Path("results/suites"))
    options = parser.parse_args()
    keep_freed_memory()
    print(subjects.hardware())
    bench = Bench(options.data, options.models, options.output)
    for name in options.only:
        parts[name](bench)


if __name__ == "__main__":
    main()
