"""A comparison's tables. Whatever limits one is in it, so that it goes wherever that is pasted."""

import itertools
import math
from collections.abc import Sequence

from sdf_at.report.compare.differences import Difference, winner_of
from sdf_at.report.compare.experiments import (
    IN_DOUBT,
    MAYBE_OTHER_IMAGES,
    OTHER_IMAGES,
    Experiment,
    having,
    mismatch,
    seeds_of,
    weakest,
)
from sdf_at.report.compare.names import differing, telling_keys
from sdf_at.report.formatting import format_interval, format_number, format_value
from sdf_at.report.recipe import plain
from sdf_at.report.run_files import read_parent
from sdf_at.report.table import Table

_MOST_SETTINGS_TO_NAME = 4
_TESTS = (
    "The test over images is paired: McNemar's for one seed each, or else a t-test. Distances "
    "are paired likewise, by their logarithms on the images that both get right. The interval "
    "over seeds is Welch's. The overall p-value counts both kinds of chance, and has Holm's "
    "correction for this table's tests. A difference is real if it is below 0.05."
)


def all_metrics_table(experiments: Sequence[Experiment]) -> Table:
    """A column for each experiment."""
    seeds = seeds_of(experiments)
    needed = (label for one in seeds for label, cell in one.cells.items() if cell.is_needed)
    labels, has_seeds = list(dict.fromkeys(needed)), len(seeds) > len(experiments)
    rows = [["Data", *(one.first.data for one in experiments)], *_image_sets(experiments, labels)]
    if any(one.has_failed for one in seeds):
        failed = ([f"seed {s.seed}" for s in one.seeds if s.has_failed] for one in experiments)
        rows.append(["Failed or unfinished", *map(", ".join, failed)])
    if has_seeds:
        numbers = (one.settings["seed"] for one in experiments)
        rows.append(["Seeds (mean ± standard deviation)", *numbers])
    if any(map(_images, experiments)):
        rows.append(["Images", *(str(_images(one) or "") for one in experiments)])
    rows += [[label, *(_metric(one, label, has_seeds) for one in experiments)] for label in labels]
    header = ["", *(one.name for one in experiments)]
    return Table("Accuracies of one seed have their 95% intervals.", header, rows)


def _images(experiment: Experiment) -> int:
    results = experiment.first.results
    return results.clean.samples if results else 0


def _image_sets(experiments: Sequence[Experiment], labels: Sequence[str]) -> list[list[str]]:
    """A row that numbers them, if there is more than one."""
    causes = {
        mismatch(label, *pair)
        for label in labels
        for pair in itertools.combinations(having(label, experiments), 2)
    }
    if not causes & {OTHER_IMAGES, MAYBE_OTHER_IMAGES}:
        return []
    sets = [
        (
            one.first.images,
            frozenset(cell.metric.samples for cell in one.first.cells.values()) - {None},
        )
        for one in experiments
    ]
    numbers = (f"set {list(dict.fromkeys(sets)).index(one) + 1}" for one in sets)
    return [["The data differ" if OTHER_IMAGES in causes else "The data may differ", *numbers]]


def _metric(experiment: Experiment, label: str, has_seeds: bool) -> str:
    """In a table with seeds, ± means their deviation, so that over the images is left out."""
    if not (cells := experiment.cells(label)):
        return "n/a" if label in experiment.first.cells else ""
    metric, mean, deviation = cells[0].metric, experiment.mean(label), experiment.deviation(label)
    if len(cells) == 1:
        text = format_value(metric)
        if metric.deviation is not None and not has_seeds:
            text += f" ± {format_number(metric.deviation)}"
        if metric.interval:
            text += f" ({format_interval(metric.interval)})"
    elif math.isnan(deviation):
        text = "n/a"
    elif metric.is_share:
        text = f"{100 * mean:.1f} ± {100 * deviation:.1f}%"
    else:
        text = f"{format_number(mean)} ± {deviation:.2g}"
    text += _of_fewer_seeds(experiment, label)
    if metric.attack and metric.samples and metric.samples != _images(experiment):
        text += f", {metric.samples} images"
    status = experiment.status(label)
    return f"{text}, {status}" if status else text


def _of_fewer_seeds(experiment: Experiment, label: str) -> str:
    count = len(experiment.cells(label))
    return f", {count} of the seeds" if count < len(experiment.seeds) else ""


def results_table(
    experiments: Sequence[Experiment], labels: Sequence[str], differences: Sequence[Difference]
) -> Table:
    """A row for each experiment."""
    rows, bold, records = [], set(), []
    for row, one in enumerate(experiments):
        rows.append([one.name, str(len(one.seeds)), *(_figure(one, label) for label in labels)])
        for column, label in enumerate(labels, 2):
            if is_winner := winner_of(label, differences) is one:
                bold.add((row, column))
            if one.cells(label):
                records.append(
                    {
                        "experiment": one.name,
                        "metric": label,
                        "mean": one.mean(label),
                        "standard_deviation": one.deviation(label),
                        "seeds": len(one.cells(label)),
                        "images": one.count(label),
                        "status": one.status(label),
                        "in_doubt": one.is_in_doubt(label),
                        "winner": is_winner,
                    }
                )
    images, statuses = ["Images", ""], ["Weakest status", ""]
    for label in labels:
        counts = {one.count(label) for one in having(label, experiments)}
        texts = sorted(f"{one:,}" if one else "unknown" for one in counts)
        images.append(" or ".join(texts) if any(counts) else "")
        statuses.append(weakest(one.status(label) for one in having(label, experiments)) or "")
    title = (
        "Accuracies are in percent. A figure is the mean ± standard deviation over seeds, or for "
        "one seed has its 95% interval. Bold marks one that is really above the rest of its column."
    )
    if {one.results.data.split for one in seeds_of(experiments) if one.results} == {"validation"}:
        title = f"On validation images. {title}"
    header = ["", "Seeds", *labels]
    notes = _unnamed_differences(experiments) + _shared_parents(experiments)
    rows += [images, statuses] if any(statuses[2:]) else [images]
    return Table(title, header, rows, 1, frozenset(bold), notes, records)


def _figure(experiment: Experiment, label: str) -> str:
    if not (cells := experiment.cells(label)):
        return ""
    is_share = experiment.is_share(label)
    text = _number(experiment.mean(label), is_share)
    if len(cells) > 1:
        text += f" ± {_number(experiment.deviation(label), is_share, digits=2)}"
    elif interval := experiment.interval(label):
        text += f" ({format_interval(interval)})"
    text += _of_fewer_seeds(experiment, label)
    return text + IN_DOUBT if experiment.is_in_doubt(label) else text


def _number(value: float, is_share: bool, digits: int = 3) -> str:
    if is_share:
        return f"{100 * value:.1f}"
    return "n/a" if math.isnan(value) else f"{value:#.{digits}g}".rstrip(".")


def _shared_parents(experiments: Sequence[Experiment]) -> list[str]:
    for one in experiments:
        parents = {read_parent(seed.run) if seed.run else None for seed in one.seeds}
        if len(one.seeds) > 1 and len(parents) == 1 and None not in parents:
            return ["Seeds branch from one checkpoint, so their deviation leaves out its luck."]
    return []


def _unnamed_differences(experiments: Sequence[Experiment]) -> list[str]:
    """A name must not pass for the only difference."""
    named = {"seed"}.union(*telling_keys([one.settings for one in experiments]))
    trained = [one.settings for one in experiments if one.first.run]
    others = [k for k in differing(trained) if k not in named and all(k in one for one in trained)]
    if len(others) > _MOST_SETTINGS_TO_NAME:
        return [f"The rows also differ in {len(others)} settings."]
    return [f"The rows also differ in {', '.join(others)}."] if others else []


def differences_table(differences: Sequence[Difference]) -> Table:
    rows, records = [], []
    for one in differences:
        names = {"metric": one.label, "higher": one.higher.name, "lower": one.lower.name}
        low, high = one.interval or (None, None)
        numbers = {"difference": one.gain, "low": low, "high": high}
        p_values = {"p_over_images": one.p_over_images, "p_overall": one.p}
        records.append({**names, **numbers, **p_values, "verdict": one.verdict})
        is_share = one.higher.is_share(one.label)
        interval = " to ".join(_number(end, is_share) for end in one.interval or ())
        texts = [_number(one.gain, is_share), interval.replace("-", "−")]
        texts += map(_p_value, p_values.values())
        rows.append([*names.values(), *texts, one.verdict])
    header = ["", "Higher", "Lower", "By", "95% over seeds", "p over images", "p overall"]
    title = "Differences. Those in accuracy are in percentage points."
    return Table(title, [*header, "Verdict"], rows, labels=3, notes=[_TESTS], records=records)


def _p_value(p: float | None) -> str:
    if p is None:
        return ""
    return "< 0.001" if p < 0.001 else f"{p:.3f}"


def settings_table(experiments: Sequence[Experiment]) -> Table:
    settings = [one.settings for one in experiments]
    rows = [[key, *(plain(one.get(key, "")) for one in settings)] for key in differing(settings)]
    return Table("The settings that differ.", ["Setting", *(one.name for one in experiments)], rows)
