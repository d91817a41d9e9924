"""`sdf-at evaluate`."""

import argparse
from pathlib import Path
from typing import Any

from sdf_at._core.norms import NORMS
from sdf_at.cli.arguments import add_model_arguments, number
from sdf_at.cli.commands import Parser
from sdf_at.runs import EVALUATION_DEFAULTS as DEFAULTS


def run(arguments: list[str]) -> None:
    options = vars(_parser().parse_args(arguments))

    from sdf_at.report import check_page_libraries
    from sdf_at.runs.evaluate import Settings, choose_devices, protocol_settings, run_evaluation

    check_page_libraries()
    output = options.pop("output")
    devices = choose_devices(options.pop("devices"), options.pop("accelerator"))
    if options["protocol"]:
        settings = protocol_settings(options, _typed(arguments, options))
    else:
        settings = Settings(**options)
    run_evaluation(settings, devices, output)


def _typed(arguments: list[str], options: dict[str, Any]) -> set[str]:
    """argparse gives no default to a name that its namespace has already."""
    blank = argparse.Namespace(**dict.fromkeys(options) | {"radii": {}})
    found = vars(_parser().parse_args(arguments, blank))
    return {name for name, value in found.items() if value is not None}


class _OrImportable(tuple[str, ...]):
    """Choices that also admit `package.module:name`."""

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or ":" in str(name)


class _RadiiByNorm(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        namespace.radii = {**namespace.radii, self.const: values}


def _parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="sdf-at evaluate",
        description="Measure robustness, and write results.json, samples.csv and report.html.",
        epilog="For the full AutoAttack, add --suite autoattack. After a kill, run it again.",
    )
    add_model_arguments(parser)

    def adder(title: str) -> Any:
        group = parser.add_argument_group(title)

        def add(flag: str, purpose: str, **options: Any) -> None:
            if (default := options.get("default")) is not None:
                purpose += f" (default: {' '.join(default) if 'nargs' in options else default})"
            options.setdefault("dest", flag.removeprefix("--").removeprefix("data."))
            group.add_argument(flag, help=purpose, **options)

        return add

    add = adder("data")
    datasets = ["cifar10", "cifar100", "mnist", "fashion-mnist", "digits", "imagenet"]
    add("--data.root", "parquet or npz files, or folders of images by class", metavar="DIR")
    add("--data.dataset", "with no root; by default the model's own", choices=datasets)
    add("--data.split", "which images", choices=["test", "validation"], default="test")
    add("--data.image_size", "resize and crop to this side", type=int, metavar="N")
    add("--data.label_column", "a table's column of labels", metavar="NAME")
    add("--data.classes", "their names, in the order of the outputs", nargs="+", metavar="NAME")
    add("--data.scale", "the stored value that stands for white", type=number, metavar="WHITE")
    add(
        "--data.channels",
        "make all images grey (1) or colour (3), or keep alpha (4)",
        type=int,
        metavar="N",
    )
    add("--data.assume_unseen", "score images that may be training images", action="store_true")
    add("--samples", "how many images", type=int, default=200, metavar="N")

    add = adder("measurements")
    add(
        "--threat",
        "threat models, as in linf:8/255,l2:0.5 (default: the model's own, or the paper's radii)",
        nargs="+",
        action="extend",
        metavar="NORM:RADIUS",
    )
    add(
        "--measure",
        "what to measure; also package.module:Class",
        nargs="+",
        choices=_OrImportable((*DEFAULTS.measure, "corruptions")),
        default=list(DEFAULTS.measure),
    )
    add(
        "--attacks",
        "minimum-norm attacks: sdf, deepfool, either with a budget as in sdf-20, ddn, fmn, fab, "
        "cw, alma, pdpgd, sigma-zero, or package.module:function",
        nargs="+",
        default=list(DEFAULTS.attacks),
        metavar="NAME",
    )
    add(
        "--suite",
        "for robust accuracy: sdf, auto, apgd, autoattack, autoattack++, sdf+autoattack, or "
        "AutoAttack's versions rand and plus. Your own attack is package.module:function, alone or "
        "as in auto+mine:attack",
        nargs="+",
        default=list(DEFAULTS.suites),
        dest="suites",
        metavar="NAME",
    )
    parser.set_defaults(radii={})
    for norm in NORMS:
        options = {"type": number, "nargs": "+", "metavar": "EPSILON", "dest": "radii"}
        add(f"--{norm}", "radii in that norm", action=_RadiiByNorm, const=norm, **options)
    add("--surrogate", "attack with this model's gradients as well", metavar="MODEL")
    add("--corruptions", "also measure on CIFAR-10-C's or CIFAR-100-C's files", metavar="DIR")
    add(
        "--protocol",
        "run that benchmark's protocol and write its entry; with --samples, as a trial",
        choices=["robustbench"],
    )
    add("--seed", "for the attacks' random starts", type=int, default=0, metavar="N")

    add = adder("running")
    add("--output", "the results' folder (default: results/MODEL)", type=Path, metavar="DIR")
    add("--save_examples", "also write adversarial.safetensors", action="store_true")
    add(
        "--batch_size",
        "images in one part of the work",
        type=int,
        default=DEFAULTS.batch_size,
        metavar="N",
    )
    add("--devices", "GPUs to use, or CPU processes", type=int, default=1, metavar="N")
    add("--accelerator", "where to run", choices=["auto", "cpu", "cuda"], default="auto")
    return parser
