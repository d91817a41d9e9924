"""RobustBench's zoo, and the one place that mends its import."""

import importlib
import importlib.util
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any, Self

import torch
from torch import Tensor, nn

from sdf_at._core.errors import InputError
from sdf_at.models.classifier import replace_head
from sdf_at.models.loading.card import Card
from sdf_at.models.loading.dropped_names import lending_pkg_resources, let_old_timm_download
from sdf_at.models.loading.weight_files import read_checkpoint
from sdf_at.models.loading.zoos import Zoo

# By the names that the zoo gives its preprocessing.
_PREPROCESSING = {
    "Res256Crop224": Card(image_size=224, crop_share=0.875),
    "BicubicRes256Crop224": Card(image_size=224, crop_share=0.875, interpolation="bicubic"),
    "Res224": Card(image_size=224, fit="squash"),
    "Crop288": Card(image_size=288, fit="crop_only"),
}

if importlib.util.find_spec("robustbench"):
    let_old_timm_download()  # Now, as a user's own module may be the one that imports timm.


def import_robustbench() -> ModuleType:
    """Import robustbench, which asks for `autoattack` although it installs `pyautoattack`."""
    if importlib.util.find_spec("robustbench") is None:
        raise InputError("RobustBench is not installed: pip install 'sdf-at[robustbench]'")
    if "autoattack" not in sys.modules and importlib.util.find_spec("autoattack") is None:
        import pyautoattack.state

        alias = ModuleType("autoattack")
        vars(alias).update(AutoAttack=_autoattack_as_robustbench_calls_it())
        sys.modules.update({"autoattack": alias, "autoattack.state": pyautoattack.state})
    with lending_pkg_resources(), warnings.catch_warnings(action="ignore"):  # Deprecated calls.
        return importlib.import_module("robustbench")


def _autoattack_as_robustbench_calls_it() -> type:
    from pyautoattack import AutoAttack

    class OriginalInterface(AutoAttack):  # type: ignore[misc]
        def __init__(self, model: nn.Module, log_path: object = None, **options: Any) -> None:
            super().__init__(model, **options)

        def run_standard_evaluation(
            self, images: Tensor, labels: Tensor, bs: int = 250, state_path: Path | None = None
        ) -> Any:
            run = super().run_standard_evaluation
            return run(images, labels, batch_size=bs, state_path=state_path)[0]

    return OriginalInterface


class RobustBench(Zoo):
    """The architecture of a model in RobustBench's zoo, untrained.

    Args:
        name: `NAME`, or `DATASET/THREAT_MODEL/NAME` where the zoo has that name more than once.
        classes: Number of logits, if not the zoo's.
    """

    def __init__(self, name: str, classes: int | None = None) -> None:
        super().__init__()
        full_name, entry = _find(name)
        self.init_args = dict(name=full_name, classes=classes)
        self.network = _untrained(full_name, entry["model"])
        if classes is not None:
            replace_head(self.network, classes)

    @classmethod
    def pretrained(cls, name: str, model_dir: Path) -> Self:
        full_name, entry = _find(name, model_dir)
        model = cls(full_name)
        dataset, threat, bare_name = full_name.split("/")
        # Its own `torch.load` refuses the zoo's files that hold more than tensors.
        reader = SimpleNamespace(load=lambda path, **_: read_checkpoint(Path(path)), device=str)
        load = _with_globals(import_robustbench().load_model, torch=reader)
        try:
            model.network = load(bare_name, model_dir, dataset, threat)
        except Exception as error:  # Its downloader and loader raise many kinds.
            files = " and ".join(map(str, _weight_files(full_name, entry, model_dir)))
            raise InputError(
                f"RobustBench could not download or read it ({str(error).strip()[:200]}). Put the "
                f"weights in {files}."
            ) from error
        return model

    def usual_card(self) -> Card:
        """The zoo's preprocessing. Its models normalise inside themselves, so there is no mean."""
        full_name, entry = _find(self.init_args["name"])
        dataset = full_name.partition("/")[0]
        card = _PREPROCESSING.get(entry.get("preprocessing", ""), Card())
        if dataset == "imagenet" and _name_in_timm(full_name):
            config: Any = getattr(self.network, "model", self.network).default_cfg
            size, share = config["input_size"][1], config["crop_pct"]
            card = Card(image_size=size, crop_share=share, interpolation=config["interpolation"])
        return replace(card, dataset=dataset, exif_rotation=False)


def _weight_files(full_name: str, entry: dict[str, Any], model_dir: Path) -> list[Path]:
    """Where the zoo's loader looks for them."""
    import timm

    if name := _name_in_timm(full_name):
        address = timm.get_pretrained_cfg(name).url
        return [Path(torch.hub.get_dir(), "checkpoints", address.rpartition("/")[2])]
    if isinstance(members := entry["gdrive_id"], list):  # An ensemble.
        return [model_dir / f"{full_name}.pt_m{number}.pt" for number in range(len(members))]
    return [model_dir / f"{full_name}.pt"]


def _name_in_timm(full_name: str) -> str | None:
    """The zoo registers a few of its models in timm, and then takes them from there."""
    import timm

    dataset, threat_model, bare_name = full_name.lower().split("/")
    name = f"{bare_name.replace('-', '_')}_{dataset}_{threat_model}"
    return name if timm.is_model(name) else None


class _NeverPretrained:
    """Stands for timm or torchvision.models in a function that asks them for a download."""

    def __init__(self, library: ModuleType) -> None:
        self._library = library

    def __getattr__(self, name: str) -> Any:
        make = getattr(self._library, name)
        return lambda *arguments, **options: make(*arguments, **options | {"pretrained": False})


def _with_globals(function: Any, **names: Any) -> Any:
    """A copy of the function, for which those names stand for other things."""
    scope = function.__globals__ | names
    return FunctionType(function.__code__, scope, None, function.__defaults__, function.__closure__)


def _untrained(full_name: str, make: Any) -> nn.Module:
    """Some of the zoo's constructors download weights, which a file that names them must not."""
    import timm

    if name := _name_in_timm(full_name):
        return timm.create_model(name)
    if isinstance(make, FunctionType) and make.__name__ == "<lambda>":
        used = make.__globals__.keys() & {"timm", "pt_models"}
        make = _with_globals(make, **{k: _NeverPretrained(make.__globals__[k]) for k in used})
    with warnings.catch_warnings(action="ignore"):  # torchvision's, about `pretrained`.
        return make()


def _find(name: str, model_dir: Path | None = None) -> tuple[str, dict[str, Any]]:
    zoo = {
        f"{dataset.value}/{threat_model.value}/{bare_name}": entry
        for dataset, threat_models in import_robustbench().model_zoo.model_dicts.items()
        for threat_model, models in threat_models.items()
        for bare_name, entry in models.items()
    }
    found = [full_name for full_name in zoo if f"/{full_name}".endswith(f"/{name}")]
    if not found:
        raise InputError(f"RobustBench has no model named {name!r}.")
    files = {key: _weight_files(key, zoo[key], model_dir) for key in found} if model_dir else {}
    choices = [key for key in files if all(map(Path.exists, files[key]))] or found
    if len(choices) > 1:
        options = ", ".join(f"robustbench:{key}" for key in choices)
        raise InputError(f"RobustBench has that name more than once. Choose from {options}.")
    return choices[0], zoo[choices[0]]
