"""`sdf_at.evaluate`: the command's report, for a model and images that are already in memory."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from sdf_at._core.checks import check_counts
from sdf_at._core.errors import InputError
from sdf_at._core.model_access import Model
from sdf_at._core.records import digest_of
from sdf_at._core.threat import Threats, domain_of, threat_models
from sdf_at.data import Stated
from sdf_at.evaluation import Evaluation, GivenSuite, attack_name, show_warnings
from sdf_at.models import Classifier
from sdf_at.report import notebook_html, summary_text, write_evaluation
from sdf_at.runs.defaults import EVALUATION_DEFAULTS as DEFAULTS
from sdf_at.runs.evaluate.folders import owning_results_folder
from sdf_at.runs.evaluate.given_data import gather
from sdf_at.runs.evaluate.given_subject import as_classifier, given_subject
from sdf_at.runs.evaluate.job import Job, plan_of
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.subject import FIRST_IMAGES, layout_for
from sdf_at.runs.evaluate.surrogate import Surrogate

Attack = str | Callable[..., Any]


@dataclass(frozen=True, repr=False)
class Report(Evaluation):
    """What `evaluate` found. Print it for the verdict, or leave it last in a notebook's cell.

    Attributes:
        results: Every figure, field for field as in results.json.
        samples: The columns of samples.csv, with an entry for each image.
        examples: With `save_examples`, the adversarial examples under those columns' names.
    """

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the command's files. A folder that holds other results is refused."""
        with owning_results_folder(Path(folder).expanduser(), self.results) as chosen:
            write_evaluation(chosen, self)
        return chosen

    def __repr__(self) -> str:
        return summary_text(self.results)

    def _repr_html_(self) -> str:
        return notebook_html(self)


def evaluate(
    model: Model | str | os.PathLike[str],
    images: Any,
    labels: Any = None,
    *,
    samples: int | None = None,
    measure: str | Sequence[str] = DEFAULTS.measure,
    attacks: Attack | Sequence[Attack] = DEFAULTS.attacks,
    suite: Attack | Sequence[GivenSuite] = DEFAULTS.suites,
    l2: float | Sequence[float] | None = None,
    linf: float | Sequence[float] | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    image_size: int | None = None,
    seed: int = 0,
    batch_size: int = DEFAULTS.batch_size,
    save_examples: bool = False,
    name: str | None = None,
    progress: bool = True,
    threat: Threats = None,
    surrogate: Model | str | os.PathLike[str] | None = None,
    scale: float | None = None,
    channels: int | None = None,
    classes: Sequence[str] | None = None,
) -> Report:
    """Measure a model's robustness as `sdf-at evaluate` does. It writes no file until `save`.

    Args:
        model: A module or function that takes pixels in [0, 1], on the device to use. It is left
            as it was. Or a name that `load_model` takes.
        images: A tensor or array (N, C, H, W) of floats in [0, 1] or of uint8; or a Dataset or
            DataLoader of such images with their labels. If the threat model has other bounds or
            a mask, they are inputs of any shape, and the model gets them as they are.
        labels: Shape (N,). By default the data's own. With none there is no accuracy, and the
            report gives the fraction of the model's answers that no attack changed.
        samples: How many of the first images. By default, all.
        measure: Any of `minimum_norm`, `robust_accuracy`, `geometry` and `curvature`.
        attacks: Minimum-norm attacks, as names or as functions; see `minimum_norm`.
        suite: The suites for robust accuracy; see `robust_accuracy`. A list inside the list is
            one suite, as in `["sdf", ["auto", my_attack]]`.
        l2: The radii in l2. By default, those of the threat models, or else the paper's.
        linf: Likewise in l-infinity.
        mean: Channel means to subtract, for a model that does not normalise by itself.
        std: Channel standard deviations to divide by, likewise.
        image_size: Resize and crop to this side.
        seed: For the attacks' random starts.
        batch_size: Most images that go through the model at once.
        save_examples: Keep the adversarial examples in the report.
        name: What the report calls the model.
        progress: Show the progress and the time left.
        threat: One `ThreatModel` or several, also as text such as `"linf:8/255"`. By default,
            those that the model was trained for. Of several norms, the union is reported too.
        surrogate: A second model, given like the first, whose gradients the attacks follow as well.
        scale: The value that stands for white, for images that are not in [0, 1] or 8-bit.
        channels: The model's, to leave out transparency or a fourth channel.
        classes: The data's class names, in the order of the model's outputs.
    """
    check_counts(samples=samples)
    named, threats = _named(_listed(attacks)), threat_models(threat)
    settings = Settings(
        model=name or _name_of(model),
        architecture=None,
        mean=None,
        std=None,
        model_dir="models",
        dataset=None,
        root=None,
        split="given",
        image_size=image_size,
        scale=scale,
        channels=channels,
        classes=None if classes is None else [str(name) for name in classes],
        samples=samples or 1,
        measure=_listed(measure),
        attacks=list(named),
        suites=_listed(suite),
        radii=_radii(l2=l2, linf=linf),
        threat=[one.stored() for one in threats] or None,
        batch_size=batch_size,
        seed=seed,
        save_examples=save_examples,
        surrogate=None if surrogate is None else _name_of(surrogate),
        functions={key: attack for key, attack in named.items() if not isinstance(attack, str)},
    )
    beside_images = images.device if isinstance(images, torch.Tensor) else torch.device("cpu")
    with torch.inference_mode(False):
        classifier = as_classifier(model, mean, std, beside_images)
        layout = layout_for(classifier, image_size)
        domain = domain_of(threats or threat_models(classifier.card.threat))
        if image_size is not None and not domain.is_pixels:
            raise InputError(f"image_size cannot be used with {domain}. Resize the inputs first.")
        stated = Stated("test", classifier.card, None, settings.classes, scale, channels)
        data = gather(images, labels, samples, layout, domain, stated)
        notes = list(classifier.notes)
        subject = given_subject(classifier, data, layout, batch_size, notes)
        if surrogate is not None:
            other = as_classifier(surrogate, None, None, subject.device)
            first = subject.batch(0, FIRST_IMAGES)[0]
            guide = Surrogate.beside(classifier, other, _name_of(surrogate), first, notes)
            subject = replace(subject, surrogate=guide)
        if samples is not None and len(data.rows) < samples:
            notes.append(f"The data has only {len(data.rows)} images.")
            subject = replace(subject, available=len(data.rows))
        card = classifier.card
        settings = replace(settings, samples=len(data.rows), mean=card.mean, std=card.std)
        settings = settings.for_model(threat_models(card.threat))
        job = Job(subject, plan_of(subject, settings), processes=1)
        found = job.join(job.measure_in_memory(progress))
    # A function may read what no fingerprint covers, such as a file, so the figures count too.
    results = replace(found.results, job=digest_of([found.results.job, found.samples])[:16])
    show_warnings(results.warnings)
    return Report(results, found.samples, found.examples, found.gallery)


def _listed(values: Any) -> list[Any]:
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )


def _radii(**given: Any) -> dict[str, list[float]]:
    found: dict[str, list[float]] = {}
    for norm, radii in given.items():
        try:
            values = torch.as_tensor(() if radii is None else radii, dtype=torch.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"{norm} is a radius or a list of them, not {radii!r}.") from error
        found |= {norm: values.flatten().tolist()} if values.numel() else {}
    return found


def _named(attacks: list[Attack]) -> dict[str, Attack]:
    """Functions that share a name, as lambdas and partials do, are numbered."""
    named: dict[str, Attack] = {}
    for attack in attacks:
        name = attack if isinstance(attack, str) else attack_name(attack)
        is_taken = name in named and named[name] != attack
        named[f"{name} #{len(named) + 1}" if is_taken else name] = attack
    return named


def _name_of(model: Any) -> str:
    if isinstance(model, str | os.PathLike):
        return os.fspath(model)
    named = model.network if isinstance(model, Classifier) else model
    return getattr(named, "__name__", type(named).__name__)
