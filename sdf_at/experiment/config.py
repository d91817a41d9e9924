"""A run's settings as one value, and how that is built from layers."""

import inspect
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Self

import yaml
from jsonargparse import ArgumentParser, DefaultHelpFormatter, Namespace
from lightning import Trainer

from sdf_at._core.checks import check_counts, check_seed, check_sizes
from sdf_at._core.errors import InputError
from sdf_at._core.norms import NORMS
from sdf_at._core.threat import PAPER_THREAT, ThreatModel
from sdf_at.data import ImageData
from sdf_at.experiment import base_layers
from sdf_at.experiment.building import Section
from sdf_at.experiment.config_errors import check_sections, checking_nulls, explained
from sdf_at.experiment.config_files import dump_config
from sdf_at.experiment.layers import Layer, above_recipes, merged
from sdf_at.experiment.own_classes import USUAL_CLASSES, saving_in_run_folder, take_class
from sdf_at.experiment.wandb_log import WandbSettings
from sdf_at.migrations import CONFIG_FORMAT
from sdf_at.training import AdversarialTraining
from sdf_at.training.callbacks import AutoAttackCallback, CurvatureCallback, MinimumNormCallback
from sdf_at.training.threats import training_threats

_SECTIONS = ("data", "model", "callbacks", "wandb", "trainer")
_DEFAULTS = {
    "model.network": {"class_path": "sdf_at.models.WideResNet", "init_args": {"dropout": 0.3}},
    "model.adversary": {"class_path": "sdf_at.training.SuperDeepFool"},
    "model.objective": {"class_path": "sdf_at.training.CrossEntropy"},
    "trainer.num_sanity_val_steps": 0,
    "trainer.enable_model_summary": False,
}
# A run sets these itself, or promises something that they would undo.
_FIXED_TRAINER_ARGUMENTS = {"default_root_dir", "enable_checkpointing", "barebones"}
_LEAST_EFFORT, _MOST_EFFORT = 0.25, 4096
_NOT_WRITTEN = "Unable to serialize instance"  # What the parser writes in place of an object.


@dataclass(frozen=True, kw_only=True)
class TrainConfig:
    """Every setting of a run.

    Args:
        recipe: Its name in W&B's tags and groups; by default that of the first --config.
        threat: As in linf:8/255, or linf:8/255,l1:12. The adversary and measurements follow it.
        measure: Measurements of your own, each as package.module:Class.
        choose_from_data: Choose the network, batch, epochs and augmentation.
        effort: With that, spend about so many times the usual compute.
        output: The run's folder; by default a new one in checkpoints/.
        seed: Seeds the weights, the order of images and the augmentation.
        finetune: Start the adversarial phase from this model's weights.
        finetune_mean: Channel means, if that model stores none.
        finetune_std: Standard deviations, likewise.
        finetune_clean_epochs: Clean epochs for that model, as for a new head.
        finetune_blocks: Deepen that SpeedNet to these blocks first.
        trust_card: Build what that model's card names, even if it runs code.
        mixed_precision: Use half precision where the device gains from it.
        ema: Measure and save an average of the weights, with this decay.
        stop_on_collapse: If training collapses, stop and go back to the last good weights.
        expect_robustness: Fail if the last epoch has next to no robust accuracy.
        dry_run: Rehearse the whole run in a few steps, print its pace, and keep nothing.
    """

    recipe: str | None = None
    threat: str | list[str] | None = PAPER_THREAT.text
    measure: list[str] = field(default_factory=list)
    choose_from_data: bool = False
    effort: float = 1.0
    output: str | None = None
    seed: int = 0
    finetune: str | None = None
    finetune_mean: list[float] | None = None
    finetune_std: list[float] | None = None
    finetune_clean_epochs: int = 0
    finetune_blocks: list[int] | None = None
    trust_card: bool = False
    mixed_precision: bool = False
    ema: float | None = None
    stop_on_collapse: bool = True
    expect_robustness: bool = False
    dry_run: bool = False
    data: Section = field(default_factory=dict)
    model: Section
    callbacks: Section
    wandb: WandbSettings
    trainer: Section
    data_class: type = ImageData
    model_class: type[AdversarialTraining] = AdversarialTraining

    @property
    def threats(self) -> list[ThreatModel]:
        return training_threats(self.threat)

    @property
    def epochs(self) -> int:
        """Those of both phases, or fewer if the Trainer stops before."""
        both = self.model["clean"]["epochs"] + self.model["adversarial"]["epochs"]
        limit = self.trainer["max_epochs"]
        return both if limit is None or limit < 0 else min(limit, both)

    def with_model(self, **arguments: Any) -> Self:
        return replace(self, model={**self.model, **arguments})

    def check(self) -> None:
        """Refuse settings that cannot work together."""
        check_seed(self.seed)
        check_sizes(gradient_clip_val=self.trainer["gradient_clip_val"])
        check_counts(0, finetune_clean_epochs=self.finetune_clean_epochs)
        if not _LEAST_EFFORT <= self.effort <= _MOST_EFFORT:
            raise InputError(
                f"effort is from {_LEAST_EFFORT} to {_MOST_EFFORT}, not {self.effort}."
            )
        if self.ema is not None and not 0 <= self.ema < 1:
            raise InputError(f"ema is a decay below 1, such as 0.995, not {self.ema}.")
        if self.model["clean"]["epochs"] == self.model["adversarial"]["epochs"] == 0:
            skipped = " --finetune skips the clean phase." if self.finetune is not None else ""
            raise InputError(
                f"There are no epochs to train: set model.adversarial.epochs.{skipped}"
            )
        if self.finetune is not None:
            return
        if self.finetune_mean or self.finetune_std:
            raise InputError(
                "finetune_mean and finetune_std need --finetune; otherwise, model.mean."
            )
        if self.finetune_blocks is not None:
            raise InputError(
                "finetune_blocks needs --finetune. To train a new network, set it to null."
            )
        if self.model["network"] is None:
            raise InputError("model.network is empty: name a class, or use --finetune.")

    def stored(self, *, with_output: bool = False) -> dict[str, Any]:
        """In the layout of a config file. A run stores no `output`, as its folder may be moved."""
        plain = {one.name: getattr(self, one.name) for one in fields(self)}
        del plain["dry_run"]
        for section, usual in USUAL_CLASSES.items():
            if (kind := plain.pop(f"{section}_class")) is not usual:
                path = f"{kind.__module__}.{kind.__qualname__}"
                plain[section] = {"class_path": path, "init_args": plain[section]}
        output = self.output if with_output else None
        return {"format": CONFIG_FORMAT, **plain, "output": output, "wandb": asdict(self.wandb)}

    def text(self, *, with_output: bool = False) -> str:
        return dump_config(self.stored(with_output=with_output))


def resolve(layers: Sequence[Layer], chosen: Mapping[str, Any] | None = None) -> TrainConfig:
    """The recipes; what moves them to the threat model; what was `chosen`; the user's layers."""
    parser, classes, layers = parser_for(layers)
    asked = above_recipes(layers)
    count = max((place + 1 for place, layer in enumerate(layers) if layer.is_recipe), default=0)

    settings = parser.get_defaults()
    for section, kind in classes.items():  # A required argument has no default, not one of None.
        for name, parameter in inspect.signature(kind).parameters.items():
            if parameter.default is parameter.empty:
                settings.pop(f"{section}.{name}", None)
    settings = _applied(parser, settings, layers[:count])
    threats = training_threats(_last_threat(layers) or settings.threat)
    base = base_layers.for_threats(settings, threats, asked)
    fitted = [Layer("For the threat model", base), Layer("Chosen from the data", chosen or {})]
    settings = _applied(parser, settings, [*fitted, *layers[count:]])
    implied = base_layers.implied(settings, layers)
    settings = _applied(parser, settings, [Layer("In the settings", implied)])

    with explained(parser, layers[-1].source), checking_nulls():
        settings = parser.parse_args([], settings)
    plain = _plain(parser, settings)
    plain["threat"] = ",".join(one.text for one in threats)
    plain["model"] = base_layers.without_copies(plain["model"])
    if adversary := plain["model"].get("adversary"):
        stated = {key: value for key, value in merged(layers).items() if key not in base}
        plain["model"]["adversary"] = base_layers.with_lengths(adversary, threats[0], stated, asked)
    if plain["trainer"]["fast_dev_run"]:  # Lightning's own would never reach the adversary.
        plain["dry_run"], plain["trainer"]["fast_dev_run"] = True, False
    plain["wandb"] = WandbSettings(**plain["wandb"])
    return TrainConfig(**plain, data_class=classes["data"], model_class=classes["model"])


def parser_for(layers: Sequence[Layer]) -> tuple[ArgumentParser, dict[str, type], list[Layer]]:
    """The keys of `data` and `model` are the arguments of the classes that the layers name."""
    classes, layers = {}, [saving_in_run_folder(layer) for layer in layers]
    parser = ArgumentParser(prog="sdf-at train", formatter_class=_ShortHelp, exit_on_error=False)
    parser.add_class_arguments(TrainConfig, skip={*_SECTIONS, "data_class", "model_class"})
    options: dict[str, Any] = {"instantiate": False, "fail_untyped": False}
    for section in USUAL_CLASSES:
        classes[section], layers = take_class(section, layers)
        skip = {"threat"} if section == "model" else set()
        parser.add_class_arguments(classes[section], section, skip=skip, **options)
    parser.add_class_arguments(MinimumNormCallback, "callbacks.minimum_norm")
    for norm in NORMS.values():
        key = f"callbacks.autoattack_{norm.name}"
        parser.add_class_arguments(AutoAttackCallback, key, skip={"norm"})
        # These run on test images when training ends, so not on validation images as well.
        parser.set_defaults({f"{key}.at_end": False})
        if not norm.paper_radii:
            parser.set_defaults({f"{key}.samples": 0})
    parser.add_class_arguments(CurvatureCallback, "callbacks.curvature")
    parser.add_class_arguments(WandbSettings, "wandb")
    parser.add_class_arguments(Trainer, "trainer", skip=set(_FIXED_TRAINER_ARGUMENTS), **options)
    parser.set_defaults(_DEFAULTS)
    return parser, classes, layers


def _last_threat(layers: Sequence[Layer]) -> Any:
    return next(filter(None, (layer.flat.get("threat") for layer in reversed(layers))), None)


def _applied(parser: ArgumentParser, settings: Namespace, layers: Sequence[Layer]) -> Namespace:
    defaults = parser.get_defaults()
    for layer in layers:
        # A later layer may yet give an argument that the user's own class requires.
        options: dict[str, Any] = {"defaults": False, "_skip_required": True}
        with explained(parser, layer.source), checking_nulls():
            if shared := base_layers.from_the_optimizer(layer):
                settings = parser.parse_object(shared, settings, **options)
            if layer.flags:
                settings = parser.parse_args(list(layer.flags), settings, defaults=False)
            elif layer.settings:
                check_sections(layer.settings, defaults)
                settings = parser.parse_object(dict(layer.settings), settings, **options)
    return settings


def _plain(parser: ArgumentParser, settings: Namespace) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", rf"\s*{_NOT_WRITTEN}")
        return _written(yaml.safe_load(parser.dump(settings, format="yaml", skip_unset=False)))


def _written(value: Any) -> Any:
    """An argument whose default is an object is left out, so that it gets that default again."""
    if isinstance(value, dict):
        kept = (item for item in value.items() if not str(item[1]).startswith(_NOT_WRITTEN))
        return {key: _written(item) for key, item in kept}
    return [_written(item) for item in value] if isinstance(value, list) else value


class _ShortHelp(DefaultHelpFormatter):
    """Leaves out the lists of known subclasses: a network's names every layer in torch."""

    def _split_lines(self, text: str, width: int) -> list[str]:
        return super()._split_lines(re.sub(r", known subclasses: [^)]*", "", text), width)
