"""Compare SDF's variants, ways of training, and kinds of pooling. A stopped study carries on."""

from pathlib import Path

from benchmarks import subjects
from benchmarks.study import pooling, report, variants
from benchmarks.study.arms import Study

_PARTS = ("variants", "training", "pooling")


def main() -> None:
    parser = subjects.parser_for(__doc__)
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--seconds", type=int, default=180, help="of training, for each arm")
    parser.add_argument("--output", type=Path, default=Path("results/study"))
    options = parser.parse_args()
    if options.seconds <= 10:
        parser.error("--seconds must be above 10, or EMA has no steps to average.")
    print(subjects.hardware())
    if "variants" in options.only:
        lines = variants.table(options.data, options.models, options.output / "variants")
        print("", *lines, sep="\n", flush=True)
    if "training" in options.only:
        start = Path(subjects.source("wrn-10-2-natural", options.models))
        folder = options.output / f"training-{options.seconds}s"
        findings = Study(start, options.data, options.seconds, folder).run()
        print("", *report.table(findings), "", *report.comparisons(findings), sep="\n")
        report.draw(findings, folder / "clean-against-robust.png")
    if "pooling" in options.only:
        print("", *pooling.table(options.data, options.output / "pooling"), sep="\n")


if __name__ == "__main__":
    main()
