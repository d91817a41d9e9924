"""Find the recipes and weights that ship with the package."""

from pathlib import Path

SHIPPED_MODELS = (
    "cifar10-l2",
    "speednet-sdf",
    "cifar10-union",
    "mnist-linf",
    "mnist-l2",
    "wrn-10-4-sdf",
)


def bundled(folder: str) -> Path:
    """A wheel holds the folder inside the package; a checkout holds it beside the package."""
    package = Path(__file__).parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder


def shipped_models() -> dict[str, Path]:
    return {name: bundled("checkpoints") / f"{name}.safetensors" for name in SHIPPED_MODELS}
