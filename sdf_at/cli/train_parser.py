"""The settings of `sdf-at train`: LightningCLI's parser, over layered config files."""

import argparse
import re
import warnings
from collections.abc import Mapping
from typing import Any

import yaml
from jsonargparse import DefaultHelpFormatter, Namespace
from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser

from sdf_at._core.norms import NORMS
from sdf_at.cli.config_files import load_value
from sdf_at.cli.own_classes import USUAL_CLASSES, path_of
from sdf_at.migrations import CONFIG_FORMAT
from sdf_at.runs.train import WandbSettings
from sdf_at.training.callbacks import AutoAttackCallback, CurvatureCallback, MinimumNormCallback

_DEFAULTS = {
    "model.network": {"class_path": "sdf_at.models.WideResNet", "init_args": {"dropout": 0.3}},
    "model.adversary": {"class_path": "sdf_at.training.SuperDeepFool"},
    "model.objective": {"class_path": "sdf_at.training.CrossEntropy"},
    "trainer.num_sanity_val_steps": 0,
    "trainer.enable_model_summary": False,
}
_TEXT_KEYS = (
    "output",
    "root",
    "finetune",
    "name",
    "project",
    "entity",
    "path",
    "dir",
    "folder",
    "extra",
)
_NOT_WRITTEN = "Unable to serialize instance"  # What the parser writes in place of an object.
# A run sets these itself, or promises something that they would undo.
_FIXED_TRAINER_ARGUMENTS = {"default_root_dir", "enable_checkpointing", "barebones"}


class _ShortHelp(DefaultHelpFormatter):
    """Leaves out the lists of known subclasses: a network's names every layer in torch."""

    def _split_lines(self, text: str, width: int) -> list[str]:
        return super()._split_lines(re.sub(r", known subclasses: [^)]*", "", text), width)


def build_parser(classes: Mapping[str, type]) -> LightningArgumentParser:
    """The keys of `data` and `model` are the arguments of their `classes`."""
    parser = LightningArgumentParser(
        prog="sdf-at train",
        formatter_class=_ShortHelp,
        exit_on_error=False,
        default_env=False,
    )
    for flag, kind, default, purpose in (
        (
            "threat",
            str | list[str] | None,
            None,
            "As in linf:8/255, or linf:8/255,l1:12. It moves the adversary and every measurement.",
        ),
        ("measure", list[str], [], "Measurements of your own, each as package.module:Class."),
        ("choose_from_data", bool, False, "Choose the network, batch, epochs and augmentation."),
        ("output", str | None, None, "The run's folder; by default a new one in checkpoints/."),
        ("seed", int, 0, "Seeds the weights, the order of images and the augmentation."),
        ("finetune", str | None, None, "Start the adversarial phase from this model's weights."),
        ("finetune_mean", list[float] | None, None, "Channel means, if that model stores none."),
        ("finetune_std", list[float] | None, None, "Standard deviations, likewise."),
        ("finetune_clean_epochs", int, 0, "Clean epochs for that model, as for a new head."),
        ("finetune_blocks", list[int] | None, None, "Deepen that SpeedNet to these blocks first."),
        ("trust_card", bool, False, "Build what that model's card names, even if it runs code."),
        ("mixed_precision", bool, False, "Use half precision where the device gains from it."),
        ("ema", float | None, None, "Measure and save an average of the weights, with this decay."),
        ("stop_on_collapse", bool, True, "If robust accuracy collapses, end with best.ckpt."),
    ):
        parser.add_argument(f"--{flag}", type=kind, default=default, help=purpose)
    for section, kind_of_section in classes.items():
        parser.add_class_arguments(
            kind_of_section,
            section,
            skip={"threat"} if section == "model" else set(),
            instantiate=False,
            fail_untyped=False,
        )
        path = path_of(kind_of_section)
        parser.add_argument(f"--{section}.class_path", default=path, help=argparse.SUPPRESS)
    parser.add_class_arguments(MinimumNormCallback, "callbacks.minimum_norm")
    for norm in NORMS:
        key = f"callbacks.autoattack_{norm}"
        parser.add_class_arguments(AutoAttackCallback, key, skip={"norm"}, instantiate=False)
        # These run on test images when training ends, so not on validation images as well.
        parser.set_defaults(
            {f"{key}.at_end": False} | ({} if NORMS[norm].paper_radii else {f"{key}.samples": 0})
        )
    parser.add_class_arguments(CurvatureCallback, "callbacks.curvature")
    parser.add_class_arguments(WandbSettings, "wandb")
    parser.add_class_arguments(
        Trainer,
        "trainer",
        skip=set(_FIXED_TRAINER_ARGUMENTS),
        instantiate=False,
        fail_untyped=False,
    )
    parser.set_defaults(_DEFAULTS)
    return parser


def with_decimals(flags: list[str]) -> list[str]:
    """Write fractions as the decimals that the parser knows, except in names and paths.

    >>> with_decimals(["--ema=1/2", "--model.mean", "[1/4, 1]", "--output", "12/21"])
    ['--ema=0.5', '--model.mean', '[0.25, 1]', '--output', '12/21']
    """
    written, key = [], ""
    for flag in flags:
        key, _, value = flag.partition("=") if flag.startswith("--") else (key, "", flag)
        if re.fullmatch(r"[\d.,/ \[\]eE+-]+", value) and not key.endswith(_TEXT_KEYS):
            decimals = re.sub(r"[\d.]+ */ *[\d.]+", lambda part: str(load_value(part[0])), value)
            flag = flag.removesuffix(value) + decimals
        written.append(flag)
    return written


def dump(parser: LightningArgumentParser, config: Namespace) -> tuple[str, dict[str, Any]]:
    """The resolved config, as the text of a config file and as plain values."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", rf"\s*{_NOT_WRITTEN}")
        plain = _written(yaml.safe_load(parser.dump(config, format="yaml", skip_unset=False)))
    for section, usual in USUAL_CLASSES.items():
        plain[section].pop("class_path", None)
        if (path := config[section].class_path) != path_of(usual):
            plain[section] = {"class_path": path, "init_args": plain[section]}
    plain = {"format": CONFIG_FORMAT, **plain}
    return yaml.dump(plain, Dumper=_Dumper, sort_keys=False, allow_unicode=True), plain


def _written(value: Any) -> Any:
    """An argument whose default is an object is left out, so that it gets that default again."""
    if isinstance(value, dict):
        kept = (item for item in value.items() if not str(item[1]).startswith(_NOT_WRITTEN))
        return {key: _written(item) for key, item in kept}
    return [_written(item) for item in value] if isinstance(value, list) else value


class _Dumper(yaml.SafeDumper):
    """Quotes text that a config would read as a number, such as a folder named 12/21 or 1e3."""


_Dumper.add_implicit_resolver("!number", re.compile(r"[-+.\d]+ *[/eE] *[-+.\d]+$"), None)
