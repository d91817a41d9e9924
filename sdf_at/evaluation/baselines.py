"""Minimum-norm attacks by name: ours, and other libraries' behind the same result."""

import importlib.util
import pkgutil
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from sdf_at._core.adapted import Averaged
from sdf_at._core.checks import check_counts
from sdf_at._core.counting import CountedModel
from sdf_at._core.domain import PIXEL_BOUNDS, PIXELS, Bounds, Domain
from sdf_at._core.errors import InputError
from sdf_at._core.model_access import Model, frozen
from sdf_at._core.norms import L2, NORMS, NormName, distance_between, norm_named
from sdf_at.attacks import AttackResult, Problem, Runner, deepfool, search_ray, superdeepfool
from sdf_at.evaluation.conditions import averaged, count_classes, measuring
from sdf_at.evaluation.own_attacks import as_foreign
from sdf_at.evaluation.surrogates import nearer_of, views_of

# (model, images, labels, norm) -> examples, which need not be adversarial
Foreign = Callable[[CountedModel, Tensor, Tensor, NormName], Tensor]

_OWN_ATTACK = re.compile(r"(sdf|deepfool)(?:-([1-9]\d*))?")
_STEPS = 100
_FAB_TARGETS = 9
_LEAST_LENGTH = 1e-12


def minimum_norm(
    model: Model,
    images: Tensor,
    labels: Tensor | None = None,
    *,
    attack: str | Callable[..., Any] = "sdf-20",
    norm: NormName = "l2",
    seed: int = 0,
    batch_size: int = 128,
    surrogate: Model | None = None,
    bounds: Bounds = PIXEL_BOUNDS,
    mask: Tensor | None = None,
) -> AttackResult:
    """Run a minimum-norm attack in full precision. All end with the same line search.

    Args:
        model: Maps pixels in [0, 1] to logits.
        images: Shape (B, ...).
        labels: Shape (B,). By default, the model's own predictions.
        attack: `sdf` or `deepfool`, published or, as in `sdf-20`, with a budget; `ddn`, `fmn`,
            `fab`, `cw`, `alma`, `pdpgd` or `sigma-zero`; or a function, or its name as
            `package.module:function`. It is called with the model, images, labels and, if it
            takes one, the norm, and returns examples.
        norm: As in `superdeepfool`. A baseline that lacks the norm is refused.
        seed: For attacks that draw random numbers.
        batch_size: Most images that go through the model at once.
        surrogate: The attack runs again with this model's gradients, and the nearer example wins.
        bounds: As in `ThreatModel`. Other libraries' attacks take only [0, 1], and no mask.
        mask: Likewise.
    """
    run = find_attack(attack, norm, Domain(bounds, mask))
    check_counts(batch_size=batch_size)
    with measuring(model, seed), frozen(surrogate):
        results = []
        for view in views_of(model, surrogate, images):
            attacked, at_once = averaged(view, batch_size)
            results.append(run(attacked, images, labels, batch_size=at_once))
    result = reduce(nearer_of, results)
    draws = attacked.draws if isinstance(attacked, Averaged) else 1
    return replace(result, forwards=draws * result.forwards, backwards=draws * result.backwards)


def supports(attack: str, norm: NormName) -> bool:
    """A baseline is never run in a norm other than the one that was asked for."""
    known = norm_named(norm).library_names
    forms = {"fab": "autoattack" in known, "fmn": known.get("foolbox") in _FMN_FORMS}
    forms |= {name: known.get("adv-lib") in own for name, own in _ADV_LIB_FORMS.items()}
    return forms.get(attack, attack not in _BASELINES or norm == L2.name)


def attack_passes(attack: str) -> int:
    """Roughly how many an image takes, forward and backward.

    >>> attack_passes("sdf-20")
    40
    """
    own = _OWN_ATTACK.fullmatch(attack)
    return 2 * (int(own[2]) if own and own[2] else _STEPS)


def find_attack(
    name: str | Callable[..., Any], norm: NormName, domain: Domain = PIXELS
) -> Callable[..., AttackResult]:
    """The attack of that name, or an error that says why it cannot run."""
    if not isinstance(name, str):
        return _behind_our_result(as_foreign(name), norm, domain)
    if own := _OWN_ATTACK.fullmatch(name):
        family = superdeepfool if own[1] == "sdf" else deepfool
        return partial(
            family,
            norm=norm,
            budget=int(own[2]) if own[2] else None,
            bounds=domain.bounds,
            mask=domain.mask,
        )
    if name in _BASELINES and not domain.is_pixels:
        raise InputError(f"The attack {name} cannot keep to {domain}. Use sdf or deepfool.")
    if not supports(name, norm):
        raise InputError(f"The attack {name} has no {norm} form.")
    if name in _ADV_LIB_FORMS and importlib.util.find_spec("adv_lib") is None:
        raise InputError(
            f"The attack {name} needs adv-lib: "
            'pip install wheel "setuptools<81" && pip install --no-build-isolation adv-lib'
        )
    try:
        foreign = pkgutil.resolve_name(name) if ":" in name else _BASELINES[name]
    except (KeyError, ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"There is no attack {name!r}. Choose sdf, sdf-N, deepfool, deepfool-N, "
            f"{', '.join(_BASELINES)} or an importable package.module:function."
        ) from error
    return _behind_our_result(as_foreign(foreign, by_name=True), norm, domain)


def _behind_our_result(
    foreign: Foreign, norm: NormName, domain: Domain
) -> Callable[..., AttackResult]:
    def run(model: Model, images: Tensor, labels: Tensor | None, batch_size: int) -> AttackResult:
        return Runner(norm, domain, batch_size=batch_size).run(
            _ForeignSolver(foreign, norm), model, images, labels
        )

    return run


@dataclass(frozen=True)
class _ForeignSolver:
    attack: Foreign
    norm: NormName

    def solve(self, problem: Problem, clean_margin: Tensor) -> tuple[Tensor, Tensor]:
        counted, count = CountedModel(problem.model), len(clean_margin)
        images = problem.origin.view(-1, *problem.shape).clone()
        with torch.enable_grad():
            examples = self.attack(counted, images, problem.classes, self.norm).detach()
        # From outside only totals can be seen, so they are spread evenly over the images.
        for direction, total in enumerate((counted.forwards, counted.backwards)):
            extra = torch.arange(count, device=images.device) < total % count
            problem.passes[direction, problem.positions] += total // count + extra
        perturbation = (examples.flatten(1) - problem.origin).nan_to_num(0.0)
        logits = problem.logits_at(problem.point(perturbation))
        # The search would stretch a failure until it fooled the model, to the attack's credit.
        perturbation[~problem.at_goal(logits)] = 0
        return search_ray(problem, perturbation, clean_margin, problem.margin(logits))


def _foolbox() -> ModuleType:
    with warnings.catch_warnings(action="ignore"):  # Its own use of deprecated SciPy names.
        return importlib.import_module("foolbox")


def _from_foolbox(attack: Any, model: CountedModel, images: Tensor, labels: Tensor) -> Tensor:
    wrapped = _foolbox().PyTorchModel(model, bounds=(0, 1), device=images.device)
    return attack.run(wrapped, images, labels)


def _ddn(model: CountedModel, images: Tensor, labels: Tensor, norm: NormName) -> Tensor:
    return _from_foolbox(_foolbox().attacks.DDNAttack(steps=_STEPS), model, images, labels)


def _fmn(model: CountedModel, images: Tensor, labels: Tensor, norm: NormName) -> Tensor:
    attack = _FMN_FORMS[NORMS[norm].library_names["foolbox"]](images[0].numel())
    return _from_foolbox(attack, model, images, labels)


def _fmn_l2(values: int) -> Any:
    attack = _foolbox().attacks.L2FMNAttack(steps=_STEPS)
    attack.project = _onto_sphere
    return attack


def _fmn_linf(values: int) -> Any:
    """Its steps have an l2 length, and an l-infinity ball is √D times as wide: 10 on CIFAR-10."""
    return _foolbox().attacks.LInfFMNAttack(steps=_STEPS, max_stepsize=0.18 * values**0.5)


def _fmn_l1(values: int) -> Any:
    return _foolbox().attacks.L1FMNAttack(steps=_STEPS)


def _fmn_l0(values: int) -> Any:
    """A step must be long enough to take a value across its range: 10 on CIFAR-10."""
    return _foolbox().attacks.L0FMNAttack(steps=_STEPS, max_stepsize=0.18 * values**0.5)


def _onto_sphere(x: Any, x0: Any, epsilon: Any) -> Any:
    """FMN's l2 projection as adv-lib makes it, on EagerPy tensors. Foolbox's moves nothing."""
    change = (x - x0).flatten(1)
    scale = epsilon / change.norms.l2(axis=-1).maximum(_LEAST_LENGTH)
    return x0 + (change * scale.expand_dims(1)).reshape(x.shape)


def _cw(model: CountedModel, images: Tensor, labels: Tensor, norm: NormName) -> Tensor:
    attack = _foolbox().attacks.L2CarliniWagnerAttack(steps=_STEPS, initial_const=0.1)
    return _from_foolbox(attack, model, images, labels)


def _fab(model: CountedModel, images: Tensor, labels: Tensor, norm: NormName) -> Tensor:
    from pyautoattack.fab_pt import FABAttack_PT

    # Its `perturb` stops at the first example within ε; the nearest needs a run for each target.
    attack = FABAttack_PT(
        model,
        norm=NORMS[norm].library_names["autoattack"],
        n_iter=_STEPS,
        targeted=True,
        device=images.device,
    )
    nearest, least = images.clone(), images.new_full((len(images),), torch.inf)
    with torch.no_grad():
        for rank in range(min(_FAB_TARGETS, count_classes(model, images) - 1)):
            attack.target_class = rank + 2
            examples = attack.attack_single_run(images, labels, is_targeted=True)
            distance = distance_between(examples, images, norm)
            nearer = (distance > 0) & (distance < least)
            nearest[nearer], least[nearer] = examples[nearer], distance[nearer]
    return nearest


def _adv_lib(name: str) -> Foreign:
    def run(model: CountedModel, images: Tensor, labels: Tensor, norm: NormName) -> Tensor:
        if name == "alma" and count_classes(model, images) < 3:
            raise InputError("ALMA's loss needs at least 3 classes, and the model has 2.")
        attack = getattr(importlib.import_module("adv_lib.attacks"), name.replace("-", "_"))
        settings = _ADV_LIB_FORMS[name][NORMS[norm].library_names["adv-lib"]]
        return attack(model, images, labels, num_steps=_STEPS, **settings)

    return run


_FMN_FORMS = {"L2": _fmn_l2, "LInf": _fmn_linf, "L1": _fmn_l1, "L0": _fmn_l0}
# The library's defaults are for 500 steps or more. These did best at 100, on training images.
_ADV_LIB_FORMS: dict[str, dict[str, dict[str, Any]]] = {
    "alma": {
        "l2": {"init_lr_distance": 0.1, "α": 0.5},
        "l1": {"distance": "l1", "init_lr_distance": 5.0, "α": 0.5},
    },
    "pdpgd": {
        "l1": {"norm": 1, "primal_lr": 1.0, "dual_ratio_init": 0.1},
        "l0": {"norm": 0, "primal_lr": 3.0, "dual_ratio_init": 0.1, "dual_lr": 0.3},
    },
    "sigma-zero": {"l0": {}},
}
_BASELINES: dict[str, Foreign] = {"ddn": _ddn, "fmn": _fmn, "fab": _fab, "cw": _cw}
_BASELINES |= {name: _adv_lib(name) for name in _ADV_LIB_FORMS}
