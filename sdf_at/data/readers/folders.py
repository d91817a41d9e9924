"""Picture files, whose classes and splits are given by their folders or by tables beside them."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from sdf_at.data.readers.label_tables import Pictures
from sdf_at.data.readers.labels import MAX_CLASSES, Labels
from sdf_at.data.readers.picture_tree import PictureTree, is_table
from sdf_at.data.readers.shards import Content, Shard
from sdf_at.data.readers.split_names import some_of, split_of
from sdf_at.data.stated import Stated
from sdf_at.data.stores import Files, check_limit

_FOLDER_OF_TABLES = re.compile("annot|label|meta|split|list|csv", re.IGNORECASE)
_HOW_TO_LABEL = (
    "Put the pictures in one folder a class, or put a CSV, TSV or JSON lines table of their names "
    "and labels beside them."
)


def find_folders(root: Path, stated: Stated, loose: bool = False) -> list[Shard]:
    """`root` is a folder, or a table. Pictures that all lie in `root` itself count if `loose`."""
    is_named = root.is_file() and is_table(root.name)
    if not (is_named or root.is_dir()):
        return []
    tree = PictureTree.under(root.parent if is_named else root)
    if is_named and not tree.paths and _FOLDER_OF_TABLES.search(root.resolve().parent.name):
        tree = PictureTree.under(root.resolve().parents[1])
    if not tree.paths or not (is_named or loose or any(tree.folders)):
        return []
    return _shards(Pictures(tree, stated, root if is_named else None))


def _shards(pictures: Pictures) -> list[Shard]:
    members: dict[str, list[int]] = {}
    for number, group in enumerate(pictures.groups):
        members.setdefault(group, []).append(number)
    labelled = {group for group in members if any(pictures.labels[n] for n in members[group])}
    root, paths = pictures.tree.root, pictures.tree.paths
    # A lone train.csv says no more than a lone labels.csv.
    is_all_train = members.keys() == {"train"} and not split_of(paths[0].rpartition("/")[0])
    if labelled == {""} or is_all_train:
        members = {"": members.get("") or members["train"]}
    elif pictures.is_one_table and len(labelled) == 1:
        members = {"": members[min(labelled)]}
    elif "" in labelled and "train" not in map(split_of, members):
        members["train"] = members.pop("")  # Only the held-out pictures are marked.
        labelled.add("train")
    elif labelled and "" in members:
        loose = f"Pictures in {root} have no split: {some_of(paths[n] for n in members.pop(''))}"
        if "" in labelled:
            pictures.stated.leave_out(loose, "Mark each as train, val or test.", pictures.notes)
        else:
            pictures.notes += [f"{loose}. They have no label, and are left out."]
    shards, taken = [], set[str | None]()
    for group in sorted(members, key=lambda group: (group not in labelled, group)):
        source = str(root / group) if (root / group).is_dir() else f"{root} ({group})"
        name = "" if split_of(group) in taken - {None} else group  # The first is the split.
        shards.append(Shard(name, source, partial(_content, pictures, members[group], source)))
        taken.add(split_of(group))
    return shards


def _content(pictures: Pictures, numbers: list[int], source: str) -> Content:
    by_class: dict[str, list[str]] = {}
    for number in numbers:
        by_class.setdefault(pictures.labels[number], []).append(pictures.tree.paths[number])
    unlabelled, notes = by_class.pop("", []), list(pictures.notes)
    if not by_class:
        notes += pictures.why_unlabelled or [_HOW_TO_LABEL]
        return Content(Files(pictures.tree.root, unlabelled), None, notes=notes)
    # A table's pictures come in the order that class folders would give them.
    has_table = any(pictures.labelled_by[number] for number in numbers)
    words = sorted(by_class) if has_table else list(by_class)
    check_limit(source, len(words), "classes", MAX_CLASSES)
    pixels = Files(pictures.tree.root, [path for word in words for path in by_class[word]])
    codes = np.repeat(np.arange(len(words)), [len(by_class[word]) for word in words])
    labels, names = Labels(source, codes, words), _numbered(words)
    if names and not has_table and sorted(words) != sorted(words, key=int):
        notes.append(
            "The class folders are named by numbers, which are taken as the class indices. "
            "For the order of torchvision's ImageFolder (1, 10, 2), give --data.classes."
        )
    if unlabelled:
        notes.append(f"These pictures have no label, and are left out: {some_of(unlabelled)}.")
    return Content(pixels, lambda: labels, names, notes)


def _numbered(words: list[str]) -> list[str] | None:
    """Classes named by numbers have those indices. Others are numbered in sorted order."""
    names = {int(word): word for word in words if word.isdecimal() and int(word) < MAX_CLASSES}
    if len(names) < len(words):
        return None
    return [names.get(index, str(index)) for index in range(max(names) + 1)]
