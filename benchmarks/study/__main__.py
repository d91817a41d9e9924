"""Which adversary gives the most robust model in equal time? A stopped study carries on."""

import argparse
import logging
import warnings
from pathlib import Path

from benchmarks import subjects
from benchmarks.study import arms, report
from benchmarks.study.runs import Study
from sdf_at.runs import keep_freed_memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="CIFAR-10")
    parser.add_argument("--norms", nargs="+", choices=arms.EPSILONS, default=list(arms.EPSILONS))
    parser.add_argument("--width", type=int, default=8, help="of the network's first stage")
    parser.add_argument("--epochs", type=int, default=8, help="of OnePass, which set the time")
    parser.add_argument("--output", type=Path, default=Path("results/study"))
    options = parser.parse_args()
    keep_freed_memory()
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")  # They would come with every run.
    print(subjects.hardware())
    study = Study(options.data, options.output, options.width, options.epochs)
    for norm in options.norms:
        table = report.table(study, norm)
        print(f"\n### {table.title}\n\n{table.markdown()}", flush=True)
    report.draw(study, options.norms, options.output / "clean-against-robust.png")


if __name__ == "__main__":
    main()
