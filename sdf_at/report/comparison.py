"""Several evaluations or training runs side by side."""

import itertools
import math
import os
import re
import statistics
from collections.abc import Sequence

from sdf_at.evaluation import Metric, Status
from sdf_at.report.cells import Cell
from sdf_at.report.formatting import format_interval, format_number, format_value
from sdf_at.report.result_folders import ResultFolder
from sdf_at.report.table import Table

Group = list[ResultFolder]

_DIFFER, _MAY_DIFFER = "The data differ", "The data may differ"


def grouped(compared: Sequence[ResultFolder], by_experiment: bool) -> list[Group]:
    return _by_experiment(compared) if by_experiment else [[one] for one in compared]


def comparison_table(groups: Sequence[Group], names: Sequence[str]) -> Table:
    """A column for each experiment. Metrics of different suites or attacks never share a row.

    Whatever limits the comparison is a row too, so that it goes wherever the table is pasted.
    """
    compared = [one for group in groups for one in group]
    has_seeds = any(len(group) > 1 for group in groups)
    rows = [["Data", *(group[0].data for group in groups)]]
    if doubt := _doubt_about_data(groups):
        sets = list(dict.fromkeys(_images_of(group[0]) for group in groups))
        rows.append([doubt, *(f"set {sets.index(_images_of(one[0])) + 1}" for one in groups)])
    if any(one.has_failed for one in compared):
        failed = (", ".join(f"seed {one.seed}" for one in own if one.has_failed) for own in groups)
        rows.append(["Failed or unfinished", *failed])
    if has_seeds:
        seeds = (", ".join(one.seed for one in group) for group in groups)
        rows.append(["Seeds (mean ± standard deviation)", *seeds])
    needed = (label for one in compared for label, cell in one.cells.items() if cell.needed)
    for label in sorted(dict.fromkeys(needed), key=lambda label: label != "Images"):
        cells = ([one.cells.get(label) for one in group] for group in groups)
        rows.append([label, *(_text(own, has_seeds) for own in cells)])
    return Table("Accuracies of one seed have their 95% intervals", ["", *names], rows)


def data_warnings(groups: Sequence[Group]) -> list[str]:
    doubt = _doubt_about_data(groups)
    were = "were not all" if doubt == _DIFFER else "may not all have been"
    return [f"These results {were} measured on the same images."] if doubt else []


def own_warnings(groups: Sequence[Group]) -> list[str]:
    compared = [one for group in groups for one in group]
    pairs = zip(folder_names([[one] for one in compared]), compared, strict=True)
    return [f"{name}: {text}" for name, one in pairs for text in one.warnings]


def _by_experiment(compared: Sequence[ResultFolder]) -> list[Group]:
    """A seed that comes twice is a repeat, which would shrink the deviation: it stands alone."""
    groups: list[Group] = []
    for one in compared:
        for group in groups:
            same = (group[0].experiment, group[0].images) == (one.experiment, one.images)
            if (
                same
                and _have_same_counts(one, group[0])
                and one.seed not in (o.seed for o in group)
            ):
                group.append(one)
                break
        else:
            groups.append([one])
    return groups


def _have_same_counts(one: ResultFolder, other: ResultFolder) -> bool:
    shared = one.cells.keys() & other.cells.keys()
    return all(one.cells[label].images == other.cells[label].images for label in shared)


def _images_of(one: ResultFolder) -> tuple[str, frozenset[int | None]]:
    return one.images, frozenset(cell.images for cell in one.cells.values())


def _doubt_about_data(groups: Sequence[Group]) -> str | None:
    compared = [one for group in groups for one in group if one.results]
    known = [{one.images for one in compared if one.knows_its_images == k} for k in (True, False)]
    pairs = itertools.combinations(compared, 2)
    if max(map(len, known)) > 1 or (
        not all(known) and not all(_have_same_counts(*p) for p in pairs)
    ):
        return _DIFFER
    return _MAY_DIFFER if all(known) else None


def _text(cells: list[Cell | None], has_seeds: bool) -> str:
    present = [cell for cell in cells if cell is not None]
    if not present:
        return ""
    first, values = present[0], [cell.metric.value for cell in present]
    if len(present) == 1 or (len(set(values)) == 1 and isinstance(values[0], int)):
        text = _alone(first.metric, has_seeds)
    elif not all(map(math.isfinite, values)):
        text = "n/a"
    elif first.metric.is_share:
        text = f"{100 * statistics.mean(values):.1f} ± {100 * statistics.stdev(values):.1f}%"
    else:
        text = f"{format_number(statistics.mean(values))} ± {statistics.stdev(values):.2g}"
    if len(present) < len(cells):
        text += f", {len(present)} of the seeds"
    if first.images:
        text += f", {first.images} images"
    statuses = [cell.status for cell in present if cell.status]
    return f"{text}, {min(statuses, key=list(Status).index)}" if statuses else text


def _alone(metric: Metric, beside_seeds: bool) -> str:
    """Beside seeds, ± means their deviation, so that over the images is left out."""
    text = str(metric.value) if isinstance(metric.value, int) else format_value(metric)
    if metric.deviation is not None and not beside_seeds:
        text += f" ± {format_number(metric.deviation)}"
    return f"{text} ({format_interval(metric.interval)})" if metric.interval else text


def folder_names(groups: Sequence[Group]) -> list[str]:
    """The models' names, or the paths where those would not tell the columns apart."""
    names = [_shared_name([one.name for one in group]) for group in groups]
    if len(set(names)) == len(names):
        return names
    return [", ".join(str(one.path) for one in group) for group in groups]


def _shared_name(names: list[str]) -> str:
    """What the names of an experiment's seeds have in common.

    >>> _shared_name(["sdf-seed10", "sdf-seed11"]), _shared_name(["a", "b"])
    ('sdf', 'a, b')
    """
    if len(set(names)) == 1:
        return names[0]
    start = os.path.commonprefix(names)  # noqa: RUF071 (they are names, not paths)
    return re.sub(r"[-_. /]*(seed[-_=]?)?\d*$", "", start) or ", ".join(names)
