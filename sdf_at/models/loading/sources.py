"""Turn any name for a model into a classifier that takes [0, 1] pixels."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from sdf_at._core.bundled import shipped_models
from sdf_at._core.errors import InputError
from sdf_at.models.classifier import Classifier
from sdf_at.models.loading.blueprints import FACTORY, ZOO_NAMES, ZOOS, Blueprint
from sdf_at.models.loading.candidates import Candidate, find_candidates
from sdf_at.models.loading.card import Card
from sdf_at.models.loading.guesses import OpenedModel
from sdf_at.models.loading.hugging_face import HuggingFace, saved_model_folder
from sdf_at.models.loading.normalisations import Normalisation
from sdf_at.models.loading.state_dicts import Placement, some
from sdf_at.models.loading.weight_files import ModelFile, newest_good_checkpoint, read_model_file

_LONGEST_CAUSE = 900


def load_model(
    source: str | os.PathLike[str],
    *,
    architecture: nn.Module | str | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    model_dir: str | os.PathLike[str] = "models",
    trust_card: bool = False,
) -> Classifier:
    """Load a model in eval mode, on the CPU. It takes pixels in [0, 1].

    Whatever had to be assumed is given as warnings, and kept in the model's `notes`.

    Args:
        source: A checkpoint, state dict or safetensors file; a run's folder; a name that
            `sdf-at models` lists; `timm:NAME`, `torchvision:NAME`, `robustbench:NAME`;
            `hf:NAME`, or a folder that transformers saved; or `package.module:factory`.
            `FILE#KEY` picks one of a file's sets of weights.
        architecture: The network for a file's weights, where its keys do not tell: a module, or a
            name, which is sized from the weights. Names are our classes', `timm:NAME`,
            `torchvision:NAME`, `hf:NAME`, `robustbench:NAME` and `package.module:factory`.
            Arguments may follow, as in `WideResNet,activation=silu`.
        mean: Channel means to subtract, in place of any that the source gives.
        std: Channel standard deviations to divide by, likewise.
        model_dir: Where RobustBench keeps its weights.
        trust_card: Build whatever the file's card names, even if that reads files or runs code.
    """
    model = open_model(source, architecture, mean, std, model_dir, trust_card).settle()
    for note in model.notes:
        warnings.warn(note, stacklevel=2)
    return model


def load_classifier(source: str | os.PathLike[str], **options: Any) -> Classifier:
    """`load_model`, which leaves it to the caller to show the model's notes."""
    return open_model(source, **options).settle()


def load_shipped() -> dict[str, Classifier]:
    """Every shipped model, whatever files of the same names are in the working folder."""
    return {name: load_model(path) for name, path in shipped_models().items()}


def open_model(
    source: str | os.PathLike[str],
    architecture: nn.Module | str | Blueprint | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    model_dir: str | os.PathLike[str] = "models",
    trust_card: bool = False,
) -> OpenedModel:
    """`load_model`, up to the point where images could decide its guesses."""
    name = os.fspath(source)
    try:
        path, choice = _find_file(name)
        if path and architecture is None and (folder := saved_model_folder(path)):
            opened = OpenedModel([_from_name(f"hf:{folder}", Path(model_dir))])
        elif path is not None:
            opened = OpenedModel(_from_file(path, choice, architecture, trust_card))
        else:
            opened = OpenedModel([_from_name(name, Path(model_dir).expanduser())])
            if architecture is not None:
                warnings.warn(f"{name} is no file, so the architecture is not used.", stacklevel=3)
        if mean is not None or std is not None:
            opened.normalised(mean, std)
        _ = opened.model  # Bad statistics and weights are refused here, under the source's name.
    except InputError as error:
        error.args = (f"Cannot load {name}: {_one_line(str(error))}",)
        raise
    return opened


def _find_file(name: str) -> tuple[Path | None, str]:
    """The file that is meant, if any, and the set of weights that is asked for after a `#`."""
    for file, choice in ((name, ""), name.rpartition("#")[::2]):
        path = Path(file).expanduser()
        if file and path.exists():
            return path, choice
    return shipped_models().get(name), ""


def _from_file(
    path: Path, choice: str, architecture: nn.Module | str | Blueprint | None, trusted: bool
) -> list[Candidate]:
    file = _result_of_run(path) if path.is_dir() else read_model_file(path)
    if isinstance(architecture, str):
        architecture = Blueprint.named(architecture)
    elif isinstance(architecture, nn.Module):
        architecture = Blueprint.of(architecture)
    candidates = find_candidates(file, architecture, trusted=trusted)
    chosen = [one for one in candidates if not choice or choice in (one.name, *one.aliases)]
    if not chosen:
        names = some([one.name for one in candidates])
        raise InputError(f"it has no set of weights named {choice!r}, only {names}.")
    return chosen


def _result_of_run(folder: Path) -> ModelFile:
    """Its last weights or, after a collapse, those that it went back to."""
    if not (folder / "last.ckpt").is_file():
        raise InputError("it is a folder with no last.ckpt. Name a checkpoint file.")
    try:
        file = read_model_file(folder / "last.ckpt")
        if file.result in ("best.ckpt", "last-good.ckpt") and (folder / file.result).is_file():
            return read_model_file(folder / file.result)
    except InputError as error:
        if (good := newest_good_checkpoint(folder)) and good.name != "last.ckpt":
            raise InputError(f"{error} The newest good checkpoint is {good}.") from error
        raise
    return file


def _from_name(name: str, model_dir: Path) -> Candidate:
    """A zoo's model or a factory's. Only one that was saved with no processor leaves a guess."""
    zoo, _, zoo_name = name.partition(":")
    if zoo in ZOOS:
        try:
            pretrained = ZOOS[zoo].pretrained(zoo_name, model_dir)
        except (OSError, RuntimeError) as error:
            cause = str(error).strip().partition("\n")[0][:200]
            raise InputError(
                f"its weights could not be downloaded ({cause}). Check the network, or give a file "
                f"of weights with the architecture {name}."
            ) from error
        card = replace(pretrained.usual_card(), exif_rotation=pretrained.exif_rotation)
        model = Classifier(pretrained, card)
        model.notes += pretrained.notes
    elif FACTORY.fullmatch(name):
        built = Blueprint.named(name).build()
        model = built if isinstance(built, Classifier) else Classifier(built, Card())
    else:
        raise InputError(
            f"there is no such file, nor is it {', '.join(shipped_models())}, {ZOO_NAMES} or "
            "package.module:factory."
        )
    network, card = model.network, model.card
    stated = Normalisation.of(card.mean, card.std)
    unshown = ["normalisation"] * (isinstance(network, HuggingFace) and card.mean is None)
    blueprint = Blueprint.of(network)
    return Candidate("", blueprint, network, Placement(), model.notes, card, stated, unshown)


def _one_line(cause: str) -> str:
    """A cause may quote a file's own text, which may be long or hold a terminal's escape codes."""
    if len(cause) > _LONGEST_CAUSE:
        cause = f"{cause[: _LONGEST_CAUSE // 2]} ... {cause[-_LONGEST_CAUSE // 2 :]}"
    return " ".join("".join(c if c.isprintable() else " " for c in cause).split())
