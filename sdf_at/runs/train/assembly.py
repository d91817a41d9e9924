"""From parsed settings to a run that is ready to start. Every check on input happens here."""

import json
import pkgutil
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any

from jsonargparse import Namespace
from lightning import Callback, LightningDataModule, Trainer, seed_everything
from torch import nn

from sdf_at._core.errors import InputError
from sdf_at._core.norms import NORMS
from sdf_at._core.threat import ThreatModel, threat_models
from sdf_at.data import DataDescription, ImageData, describe_data
from sdf_at.evaluation import measurement_named
from sdf_at.models import Classifier
from sdf_at.runs.threads import choose_threads, using_threads
from sdf_at.runs.train.checkpoints import KeepCheckpoints
from sdf_at.runs.train.choices import Choices
from sdf_at.runs.train.clean_outcomes import CleanOutcomes
from sdf_at.runs.train.data_record import fingerprint_data, history_notes, trained_on
from sdf_at.runs.train.data_traits import radius_warnings
from sdf_at.runs.train.examples import held_out_examples, training_examples
from sdf_at.runs.train.first_contact import adapt_to_model
from sdf_at.runs.train.flip_averaging import settle_flip_averaging
from sdf_at.runs.train.normalisation import channel_statistics
from sdf_at.runs.train.opening import print_opening
from sdf_at.runs.train.own_data import lend_validation_images, probe
from sdf_at.runs.train.own_loggers import OwnLoggers
from sdf_at.runs.train.run import Run
from sdf_at.runs.train.run_folder import Resumed
from sdf_at.runs.train.setting_checks import check_settings, check_weights_fit, clean_epochs_of
from sdf_at.runs.train.starting_model import Origin
from sdf_at.runs.train.time_estimate import images_a_batch
from sdf_at.runs.train.trainer import build_trainer
from sdf_at.runs.train.wandb_artifact import ARTIFACT_SCHEME, fetch_artifact
from sdf_at.training import AdversarialTraining
from sdf_at.training.callbacks import (
    AutoAttackCallback,
    AverageWeights,
    CollapseGuard,
    MeasuringCallback,
    MinimumNormCallback,
    SeedEachEpoch,
    StopOnDivergence,
)

Instantiate = Callable[[Namespace], Namespace]
_USUAL_SAMPLES, _IMAGES_TO_JUDGE_A_RADIUS = 1000, 256
_MOVE_ALL = "Give --threat NORM:RADIUS, which sets the adversary and every measurement together."


def assemble(
    config: Namespace,
    instantiate: Instantiate,
    resumed: Resumed | None,
    typed: Collection[str] = (),
    users_keys: Collection[str] = (),
) -> Run:
    """Settings, then the data's description, then the model, the module and the trainer.

    `typed` holds the keys that were given as flags, and `users_keys` also those of their files.
    """
    check_settings(config, None if config.choose_from_data else resumed, typed)
    seed_everything(config.seed, verbose=False)
    build = partial(_build_alone, config, instantiate)
    origin = Origin.of(_with_source_fetched(config, resumed), resumed, typed)
    data = _of_its_class(build("data", config.data))
    if isinstance(data, ImageData):
        data = _as_the_model_expects(data, origin, resumed, bool(config.finetune))
    description = describe_data(data) if isinstance(data, ImageData) else probe(data, config.seed)

    choices = []
    if config.choose_from_data:
        choices = _choose_from_data(config, users_keys, data, description, origin)
        check_settings(config, resumed, typed)
        origin = (
            origin if config.finetune or (resumed and resumed.card) else Origin.of(config, None)
        )
    origin, normalisation_notes = _normalised_for(
        data, description.shape[0], origin, config, users_keys
    )
    sized = _sized(config, description)
    parts = instantiate(_with(sized, {"trainer.logger": None}))
    if (configured := parts.model.network) is not None:
        _keep_init_args(configured, sized.model.network)
    model = origin.model(configured, description, partial(held_out_examples, data))
    source_notes = resumed.source_notes if resumed and resumed.checkpoint else model.notes
    module: AdversarialTraining = _of_its_class(parts.model, network=model, mean=None, std=None)
    is_chosen = config.finetune is None or any(key.endswith(".mirror") for key in typed)
    model.notes += settle_flip_averaging(module.model, data, is_chosen)
    notes = source_notes + normalisation_notes + adapt_to_model(module, description)
    check_weights_fit(module, resumed)
    module.check_optimizer()

    nearest = parts.callbacks.minimum_norm
    threats = _settle_threat(module, config.threat, nearest)
    measurements = _measurements(parts, threats[0])
    for one in measurements if module.threats else ():
        one.follow(module.threats)
    disagreeing = [one.disagreements(threat) for one in measurements for threat in module.threats]
    # With no threat model, a small cap is a choice, and flatters nothing.
    is_only_capped = module.adversary.radius is None and len(threats) == 1 and not module.threat
    if module.adversarial.epochs and not is_only_capped:
        disagreeing.append(module.adversary.disagreements(module.threat or nearest.threat))
    disagreements = [text for some in disagreeing for text in some]
    if module.threat is None:  # Otherwise the module and its callbacks say so themselves.
        notes, disagreements = notes + [f"{text} {_MOVE_ALL}" for text in disagreements], []

    guard = CollapseGuard(nearest, stops=parts.stop_on_collapse)
    checkpoints = KeepCheckpoints(nearest.group if nearest.samples else None, source_notes, guard)
    loggers = OwnLoggers(config.trainer.logger, partial(build, "trainer.logger"))
    trainer = _trainer(parts, module, [*measurements, guard], checkpoints)
    threads = _threads(trainer, module, data, description)
    with using_threads(threads):
        print_opening(trainer, module, data, description, measurements, resumed, choices)
    description = _loaded(data, description, trainer)  # Last, as it may download.
    record, overlaps = fingerprint_data(data, description)
    history = history_notes(origin.card, record, data, description, config.finetune, resumed)
    source_notes += history  # The checkpoints keep this list, so that a later resume still tells.
    notes += [*history, *overlaps]
    module.model.card = trained_on(module.model.card, description, record)
    if module.adversarial.epochs:
        notes += _radius_notes(data, module.threats or threats[:1])
    return Run(
        settings=origin.recorded_in(_as_used(sized, module.model, configured)),
        trainer=trainer,
        module=module,
        data=data,
        checkpoints=checkpoints,
        guard=guard,
        measurements=measurements,
        wandb=parts.wandb,
        loggers=loggers,
        resumed=resumed,
        threads=threads,
        notes=[*notes, *description.notes, *lend_validation_images(data)],
        threat=module.threat or nearest.threat,
        disagreements=disagreements,
    )


def _choose_from_data(
    config: Namespace,
    users_keys: Collection[str],
    data: LightningDataModule,
    known: DataDescription,
    origin: Origin,
) -> list[str]:
    if config.threat is None:
        raise InputError(
            "This recipe needs a threat model: give --threat NORM:RADIUS, as in --threat "
            "linf:8/255 or --threat l2:0.5. Radii are for pixels in [0, 1]."
        )
    choices = Choices(config, users_keys, data, known)
    choices.make(threat_models(config.threat), origin.card.architecture)
    return choices.made


def _radius_notes(data: LightningDataModule, threats: list[ThreatModel]) -> list[str]:
    unusual = [one for one in threats if one.radius not in one.geometry.paper_radii]
    if not unusual:
        return []
    examples = training_examples(data, _IMAGES_TO_JUDGE_A_RADIUS)
    return [text for one in unusual for text in radius_warnings(*examples, one)]


def _settle_threat(
    module: AdversarialTraining, typed: str | None, validation: MinimumNormCallback
) -> list[ThreatModel]:
    """Put the run's threat models on the card: the one given, or what the recipe amounts to."""
    if typed is not None:
        module.adopt_threat(typed)
    adversary, threats = module.adversary, module.threats or [validation.threat]
    if module.threat is None and module.adversarial.epochs and not adversary.trains_for(threats[0]):
        usual = NORMS[adversary.norm].usual_radius
        threats.insert(0, ThreatModel(adversary.norm, adversary.radius or usual, bounds=None))
    if not module.threats:
        module.model.card = replace(module.model.card, threat=[one.text for one in threats])
    return threats


def _normalised_for(
    data: LightningDataModule,
    channels: int,
    origin: Origin,
    config: Namespace,
    typed: Collection[str],
) -> tuple[Origin, list[str]]:
    """A recipe's normalisation is for its own data. Where it cannot fit, this data's is used."""
    lengths = {len(values) for values in (origin.card.mean, origin.card.std) if values}
    if (
        config.finetune is not None
        or lengths <= {1, channels}
        or {"model.mean", "model.std"} & {*typed}
    ):
        return origin, []
    mean, std = channel_statistics(data)
    note = (
        f"The recipe's normalisation is not for {channels} channel(s), so it was worked out from "
        f"the training images: mean {mean} and std {std}."
    )
    return replace(origin, card=replace(origin.card, mean=mean, std=std)), [note]


def _with(config: Namespace, values: dict[str, Any]) -> Namespace:
    changed = config.clone()
    for key, value in values.items():
        changed[key] = value
    return changed


def _with_source_fetched(config: Namespace, resumed: Resumed | None) -> Namespace:
    """A resume needs its source again only if no config can describe the network."""
    is_needed = resumed is None or resumed.checkpoint is None or config.model.network is None
    if is_needed and (config.finetune or "").startswith(ARTIFACT_SCHEME):
        return _with(config, {"finetune": str(fetch_artifact(config.finetune))})
    return config


def _build_alone(config: Namespace, instantiate: Instantiate, key: str, value: Any) -> Any:
    """One setting's objects. The parser builds whole configs, so the costly parts are left out."""
    left_out = ("model.network", "trainer.logger", "trainer.callbacks", "trainer.strategy")
    return instantiate(_with(config, {**dict.fromkeys(left_out), key: value}))[key]


def _of_its_class(section: Namespace, **replaced: Any) -> Any:
    options = {**vars(section), **replaced}
    return pkgutil.resolve_name(options.pop("class_path"))(**options)


def _as_the_model_expects(
    data: ImageData, origin: Origin, resumed: Resumed | None, is_fine_tuning: bool
) -> ImageData:
    """A resumed fine-tune's network is not built yet, so its weights tell its channels."""
    card, channels = origin.card, None
    if origin.fine_tuning is not None:
        channels = origin.fine_tuning.channels
    elif resumed is not None and is_fine_tuning:
        stem = next((shape for shape in resumed.shapes.values() if len(shape) == 4), None)
        channels = stem[1] if stem and stem[1] in (1, 3) else None
    resizing = card.image_size, card.crop_share, card.interpolation, card.fit
    resumes = bool(resumed and resumed.card)
    return data.for_model(
        *resizing, channels=channels, class_names=card.class_names, card=card, resumes=resumes
    )


def _trainer(
    parts: Namespace,
    module: AdversarialTraining,
    watchers: list[Callback],
    checkpoints: KeepCheckpoints,
) -> Trainer:
    callbacks: list[Callback] = [
        SeedEachEpoch(parts.seed),
        StopOnDivergence(),
        *watchers,
        CleanOutcomes(),
    ]
    if parts.ema:
        callbacks.append(AverageWeights(parts.ema))
    options = {name: value for name, value in vars(parts.trainer).items() if name != "logger"}
    if options["max_epochs"] is None:
        options["max_epochs"] = module.clean.epochs + module.adversarial.epochs
    # Ours is the last, so that its files hold what the user's callbacks have made of the epoch.
    theirs = options["callbacks"] or []
    options["callbacks"] = [*(theirs if isinstance(theirs, list) else [theirs]), checkpoints]
    return build_trainer(options, callbacks, mixed_precision=parts.mixed_precision)


def _threads(
    trainer: Trainer, module: AdversarialTraining, data: LightningDataModule, known: DataDescription
) -> int | None:
    if trainer.strategy.root_device.type != "cpu":
        return None
    batch_size = images_a_batch(trainer, data)
    return choose_threads(module.model, known.shape, batch_size, trainer.num_devices)


def _loaded(data: LightningDataModule, known: DataDescription, trainer: Trainer) -> DataDescription:
    """Only now are a standard set's classes named."""
    if not isinstance(data, ImageData):
        return known
    data.setup("fit")
    data.batch_size_for(trainer.world_size * trainer.accumulate_grad_batches)
    return describe_data(data)


def _sized(config: Namespace, data: DataDescription) -> Namespace:
    """The settings, with those arguments of the network that are the data's to set."""
    sized = config.clone()
    network = sized.model.network
    sizes = {"classes": data.classes, "channels": data.shape[0], "image_size": data.shape[1]}
    for name, size in sizes.items():
        if network is not None and name in network.get("init_args", {}):
            network.init_args[name] = size
    sized.model.clean.epochs = clean_epochs_of(config)
    return sized


def _as_used(config: Namespace, model: Classifier, configured: nn.Module | None) -> Namespace:
    """The settings, with the architecture and normalisation that the run really has."""
    used = config.clone()
    described = model.card.architecture
    is_of_its_class = type(model.network) is type(configured)
    if model.network is not configured and (described or not is_of_its_class):
        used.model.network = described and Namespace(
            class_path=described["class_path"], init_args=Namespace(**described["init_args"])
        )
    used.model.mean, used.model.std = model.card.mean, model.card.std
    return used


def _measurements(parts: Namespace, threat: ThreatModel) -> list[MeasuringCallback]:
    callbacks, nearest = parts.callbacks, parts.callbacks.minimum_norm
    suites = [AutoAttackCallback(norm=norm, **callbacks[f"autoattack_{norm}"]) for norm in NORMS]
    schedule = (
        nearest.samples or _USUAL_SAMPLES,
        nearest.every_n_epochs,
        nearest.at_end,
        nearest.batch_size,
    )
    own = [MeasuringCallback(measurement_named(name, threat), *schedule) for name in parts.measure]
    return [nearest, *suites, callbacks.curvature, *own]


def _keep_init_args(network: nn.Module, settings: Namespace) -> None:
    """Let a user's own class be rebuilt from a checkpoint, if its arguments are plain values."""
    init_args = settings.get("init_args", Namespace()).as_dict()
    if "class_path" not in json.dumps(init_args, default=lambda _: "class_path"):
        vars(network).setdefault("init_args", init_args)
