"""robustbench, and the timm that it pins, import two names that their dependencies have dropped."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

_FOR_UPLOADS = "repo_type_and_id_from_hf_id"


def let_old_timm_download() -> None:
    """timm 1.0.9 takes huggingface_hub 2 for missing, over a name that only its uploads use."""
    import huggingface_hub

    if _FOR_UPLOADS not in {*dir(huggingface_hub), *vars(huggingface_hub)}:
        setattr(huggingface_hub, _FOR_UPLOADS, _refuse_upload)
        if (hub := sys.modules.get("timm.models._hub")) and not hub.has_hf_hub():
            importlib.reload(hub)


def _refuse_upload(*arguments: Any, **options: Any) -> NoReturn:
    raise ImportError("This timm cannot upload with huggingface_hub 2. Upgrade timm.")


@contextmanager
def lending_pkg_resources() -> Iterator[None]:
    """robustbench finds its list of ImageNet images with it. Only imports in the block get this."""
    stand_in = ModuleType("pkg_resources")
    vars(stand_in).update(resource_filename=_file_beside)
    sys.modules.setdefault("pkg_resources", stand_in)
    try:
        yield
    finally:
        if sys.modules.get("pkg_resources") is stand_in:
            del sys.modules["pkg_resources"]


def _file_beside(module: str, name: str) -> str:
    return str(Path(str(sys.modules[module].__file__)).parent / name)
