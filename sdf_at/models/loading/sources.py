"""Turn any name for a model into a classifier that takes [0, 1] pixels."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torch import nn

from sdf_at._core.bundled import shipped_models
from sdf_at._core.errors import InputError, NotStatedError
from sdf_at._core.text import printable
from sdf_at.models.classifier import Classifier
from sdf_at.models.loading.blueprints import FACTORY, ZOO_NAMES, ZOOS, Blueprint
from sdf_at.models.loading.card import Card
from sdf_at.models.loading.from_file import Given, from_file
from sdf_at.models.loading.hugging_face import saved_model_folder
from sdf_at.models.loading.questions import about_normalisation, not_stated
from sdf_at.models.loading.state_dicts import Normalisation
from sdf_at.models.loading.weight_files import ModelFile, read_model_file, read_result_of_run
from sdf_at.models.loading.zoos import Zoo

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

    Nothing is guessed. What the source leaves open raises an `InputError` with the usual answers.

    Args:
        source: A checkpoint, state dict or safetensors file; a run's folder; a name that
            `sdf-at models` lists; `timm:NAME`, `torchvision:NAME`, `robustbench:NAME`;
            `hf:NAME`, or a folder that transformers saved; or `package.module:factory`.
            `FILE#KEY` picks one of a file's sets of weights.
        architecture: The network for the weights, where their keys do not tell: a module, or a
            name, which is sized from the weights. Names are our classes', `timm:NAME`,
            `torchvision:NAME`, `hf:NAME`, `robustbench:NAME` and `package.module:factory`.
            Arguments may follow, as in `WideResNet,activation=silu`.
        mean: Channel means to subtract, in place of any that the source gives.
        std: Channel standard deviations to divide by, likewise.
        model_dir: Where RobustBench keeps its weights.
        trust_card: Build whatever the file's card names, even if that reads files or runs code.
    """
    model = load_classifier(source, architecture, mean, std, model_dir, trust_card)
    for note in model.notes:
        warnings.warn(note, stacklevel=2)
    return model


def load_shipped() -> dict[str, Classifier]:
    """Every shipped model, whatever files of the same names are in the working folder."""
    return {name: load_model(path) for name, path in shipped_models().items()}


def load_classifier(
    source: str | os.PathLike[str],
    architecture: nn.Module | str | Blueprint | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    model_dir: str | os.PathLike[str] = "models",
    trust_card: bool = False,
    needs_head: bool = True,
) -> Classifier:
    """`load_model`, which leaves it to the caller to show the model's notes."""
    text, card = os.fspath(source), None
    if isinstance(architecture, Classifier):  # It must not normalise a second time.
        card, architecture = architecture.card, architecture.network
    try:
        if isinstance(architecture, str):
            architecture = Blueprint.named(architecture)
        elif isinstance(architecture, nn.Module):
            architecture = Blueprint.of(architecture)
        path, name, key = _find_file(text)
        given = Given(name, key, architecture, Normalisation.given(mean, std), trust_card, card)
        if path and not (architecture or key) and (folder := saved_model_folder(path)):
            path, given = None, replace(given, name=f"hf:{folder}")
        if path is None:
            return _from_name(given, Path(model_dir).expanduser(), needs_head).eval()
        file = read_result_of_run(path) if path.is_dir() else read_model_file(path)
        model = from_file(file, given)
        if needs_head:
            _check_has_head(model.network)
        return model.eval()
    except NotStatedError as error:
        error.cause = f"Cannot load {text}: {_one_line(error.cause)}"
        raise
    except InputError as error:
        error.args = (f"Cannot load {text}: {_one_line(str(error))}",)
        raise


def _find_file(text: str) -> tuple[Path | None, str, str]:
    """The file that is meant, if any; its name; and the set of weights that follows a `#`."""
    for name, key in ((text, ""), text.rpartition("#")[::2]):
        path = Path(name).expanduser()
        if name and path.exists():
            return path, name, key
    return shipped_models().get(text), text, ""


def _from_name(given: Given, model_dir: Path, needs_head: bool) -> Classifier:
    """A zoo's model or a factory's."""
    zoo, _, zoo_name = given.name.partition(":")
    network: nn.Module
    if zoo in ZOOS:
        try:
            network = ZOOS[zoo].pretrained(zoo_name, model_dir)
        except (OSError, RuntimeError) as error:
            cause = str(error).strip().partition("\n")[0][:200]
            raise InputError(
                f"its weights could not be downloaded ({cause}). Check the network, or give a file "
                f"of weights with the architecture {given.name}."
            ) from error
        if needs_head:
            _check_has_head(network)
        if not (network.states_normalisation or given.normalisation):
            raise not_stated(about_normalisation(network), {})
        card = network.usual_card()
    elif FACTORY.fullmatch(given.name):
        network, card = Blueprint.named(given.name).build(), Card()
        if isinstance(network, Classifier):
            card, network = network.card, network.network
    else:
        raise InputError(
            f"there is no such file, nor is it {', '.join(shipped_models())}, {ZOO_NAMES} or "
            "package.module:factory."
        )
    if given.normalisation:
        card = replace(card, mean=given.normalisation.mean, std=given.normalisation.std)
    model = Classifier(network, card)
    if given.architecture is None:
        return model
    return from_file(ModelFile({"": network.state_dict()}, model.card), given)


def _check_has_head(network: nn.Module) -> None:
    if isinstance(network, Zoo) and not network.has_head:
        raise InputError("it is a backbone, with no trained head. Train one with --finetune.")


def _one_line(cause: str) -> str:
    """A cause may quote a file's own text, which may be long or hold a terminal's escape codes."""
    if len(cause) > _LONGEST_CAUSE:
        cause = f"{cause[: _LONGEST_CAUSE // 2]} ... {cause[-_LONGEST_CAUSE // 2 :]}"
    return printable(" ".join(cause.split()))
