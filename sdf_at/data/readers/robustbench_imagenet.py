"""The 5,000 ImageNet validation images that robustbench lists, in its order."""

import importlib.util
import json
from pathlib import Path

import torch

from sdf_at._core.errors import InputError
from sdf_at.data.image_set import ImageSet, Splits
from sdf_at.data.layout import Layout
from sdf_at.data.readers.split_names import some_of
from sdf_at.data.stores import Files


def _package_file(name: str) -> str:
    """Without importing the package, which takes seconds."""
    spec = importlib.util.find_spec("robustbench")
    if spec is None or spec.origin is None:
        raise InputError("The list of ImageNet images comes with robustbench. Install that.")
    return (Path(spec.origin).parent / "helper_files" / name).read_text()


def _listed() -> list[str]:
    return _package_file("imagenet_test_image_ids.txt").split()


def read_robustbench_imagenet(root: str | Path, layout: Layout, count: int) -> Splits | None:
    """The first `count`, or None if `root` has none of them.

    They may lie in `root` or in its val/, in a folder for each class or all together.
    """
    listed, base = _listed()[:count], Path(root).expanduser()
    loose = [name.partition("/")[2] for name in listed]
    places = [(folder, names) for folder in (base / "val", base) for names in (listed, loose)]
    absent = [[name for name in names if not (folder / name).is_file()] for folder, names in places]
    missing, (folder, names) = min(zip(absent, places, strict=True), key=lambda pair: len(pair[0]))
    if len(missing) == len(listed):
        return None
    if missing:
        raise InputError(
            f"{folder} lacks {len(missing):,} of the {len(listed):,} ImageNet images that "
            f"RobustBench lists: {some_of(missing)}."
        )
    classes = json.loads(_package_file("imagenet_class_to_id_map.json"))
    labels = torch.tensor([classes[name.partition("/")[0]] for name in listed])
    images = ImageSet(Files(folder, names), labels, torch.arange(len(names)), layout)
    return Splits(sorted(classes, key=classes.get), test=images)
