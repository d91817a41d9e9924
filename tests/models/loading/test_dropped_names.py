"""robustbench and its timm work beside a setuptools and a huggingface_hub that dropped names."""

import importlib
import sys
from pathlib import Path
from types import ModuleType

import huggingface_hub

from sdf_at.models import import_robustbench
from sdf_at.models.loading import dropped_names

KEPT = ["create_repo", "get_hf_file_metadata", "hf_hub_download", "hf_hub_url", "upload_folder"]


def test_robustbench_finds_its_files_without_pkg_resources():
    loaders = import_robustbench().loaders
    name = "helper_files/imagenet_test_image_ids.txt"
    assert Path(loaders.pkg_resources.resource_filename(loaders.__name__, name)).is_file()
    assert "pkg_resources" not in sys.modules


def test_a_timm_that_was_imported_first_can_download(monkeypatch):
    import_robustbench()
    hub, version_2 = sys.modules["timm.models._hub"], ModuleType("huggingface_hub")
    vars(version_2).update({name: getattr(huggingface_hub, name) for name in KEPT})
    monkeypatch.setitem(sys.modules, "huggingface_hub", version_2)
    assert not importlib.reload(hub).has_hf_hub()
    dropped_names.let_old_timm_download()
    assert hub.has_hf_hub() and hub.hf_hub_download.func is huggingface_hub.hf_hub_download
