"""Minimum-norm attacks by name: ours, and other libraries' behind the same result."""

import importlib
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from sdf_at._core.counting import CountedModel
from sdf_at._core.domain import PIXELS, Domain
from sdf_at._core.errors import InputError
from sdf_at._core.model_access import Model
from sdf_at._core.norms import NORMS, NormName, distance_between, norm_named
from sdf_at.attacks import AttackResult, Problem, Runner, deepfool, search_ray, superdeepfool
from sdf_at.evaluation.conditions import count_classes
from sdf_at.evaluation.libraries import require
from sdf_at.evaluation.own_attacks import Attack, OwnAttack

_OURS = re.compile(r"(sdf|deepfool)(?:-([1-9]\d*))?")
_STEPS = 100
_FAB_TARGETS = 9
_LEAST_LENGTH = 1e-12
_LIBRARIES = {
    "ddn": "foolbox",
    "fmn": "foolbox",
    "fab": "pyautoattack",
    "cw": "foolbox",
    "alma": "adv_lib",
    "pdpgd": "adv_lib",
    "sigma-zero": "adv_lib",
}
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


def supports(attack: str, norm: NormName) -> bool:
    """A baseline is never run in a norm other than the one that was asked for."""
    known = norm_named(norm).library_names
    if attack in _ADV_LIB_FORMS:
        return known.get("adv-lib") in _ADV_LIB_FORMS[attack]
    in_l2 = norm == "l2"
    forms = {"fab": "autoattack" in known, "fmn": "foolbox" in known, "ddn": in_l2, "cw": in_l2}
    return forms.get(attack, True)


def attack_passes(attack: str) -> int:
    """Roughly how many an image takes, forward and backward.

    >>> attack_passes("sdf-20")
    40
    """
    own = _OURS.fullmatch(attack)
    return 2 * (int(own[2]) if own and own[2] else _STEPS)


def find_attack(
    name: str | Callable[..., Any], norm: NormName, domain: Domain = PIXELS
) -> Callable[..., AttackResult]:
    """A function of (model, images, labels, batch_size), or an error that says why not."""
    if not isinstance(name, str) or ":" in name:
        return _External(OwnAttack.of(name).given(norm=norm), norm, domain)
    if ours := _OURS.fullmatch(name):
        family = superdeepfool if ours[1] == "sdf" else deepfool
        budget = int(ours[2]) if ours[2] else None
        return partial(family, norm=norm, budget=budget, bounds=domain.bounds, mask=domain.mask)
    if name not in _LIBRARIES:
        raise InputError(
            f"There is no attack {name!r}. Choose sdf, sdf-N, deepfool, deepfool-N, "
            f"{', '.join(_LIBRARIES)} or an importable package.module:function."
        )
    if not domain.is_pixels:
        raise InputError(f"The attack {name} cannot keep to {domain}. Use sdf or deepfool.")
    if not supports(name, norm):
        raise InputError(f"The attack {name} has no {norm} form.")
    require(_LIBRARIES[name], f"The attack {name}")
    run = {"foolbox": _foolbox, "pyautoattack": _fab, "adv_lib": _adv_lib}[_LIBRARIES[name]]
    return _External(partial(run, name, norm), norm, domain)


@dataclass(frozen=True)
class _External:
    """Its examples are classified again, and shortened by our line search."""

    attack: Attack
    norm: NormName
    domain: Domain

    def __call__(
        self, model: Model, images: Tensor, labels: Tensor | None, batch_size: int
    ) -> AttackResult:
        runner = Runner(self.norm, self.domain, batch_size=batch_size)
        return runner.run(self, model, images, labels)

    def solve(self, problem: Problem, clean_margin: Tensor) -> tuple[Tensor, Tensor]:
        counted, count = CountedModel(problem.model), len(clean_margin)
        images = problem.origin.view(-1, *problem.shape).clone()
        with torch.enable_grad():
            examples = self.attack(counted, images, problem.classes).detach()
        # From outside only totals can be seen, so they are spread evenly over the images.
        for direction, total in enumerate((counted.forwards, counted.backwards)):
            extra = torch.arange(count, device=images.device) < total % count
            problem.passes[direction, problem.positions] += total // count + extra
        perturbation = (examples.flatten(1) - problem.origin).nan_to_num(0.0)
        logits = problem.logits_at(problem.point(perturbation))
        # The search would stretch a failure until it fooled the model, to the attack's credit.
        perturbation[~problem.at_goal(logits)] = 0
        return search_ray(problem, perturbation, clean_margin, problem.margin(logits))


def _foolbox(name: str, norm: NormName, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    with warnings.catch_warnings(action="ignore"):  # Its own use of deprecated SciPy names.
        foolbox = importlib.import_module("foolbox")
    attacks, form = foolbox.attacks, NORMS[norm].library_names["foolbox"]
    if name == "ddn":
        attack = attacks.DDNAttack(steps=_STEPS)
    elif name == "cw":
        attack = attacks.L2CarliniWagnerAttack(steps=_STEPS, initial_const=0.1)
    else:
        # FMN's steps have an l2 length. An l-infinity ball is √D times as wide, and in l0 a step
        # must take a value across its range. This is 10 on CIFAR-10.
        long_steps = {"max_stepsize": 0.18 * images[0].numel() ** 0.5}
        options = long_steps if form in ("LInf", "L0") else {}
        attack = getattr(attacks, f"{form}FMNAttack")(steps=_STEPS, **options)
        if form == "L2":
            attack.project = _onto_sphere
    return attack.run(foolbox.PyTorchModel(model, (0, 1), images.device), images, labels)


def _onto_sphere(x: Any, x0: Any, epsilon: Any) -> Any:
    """FMN's l2 projection as adv-lib makes it, on EagerPy tensors. Foolbox's moves nothing."""
    change = (x - x0).flatten(1)
    scale = epsilon / change.norms.l2(axis=-1).maximum(_LEAST_LENGTH)
    return x0 + (change * scale.expand_dims(1)).reshape(x.shape)


def _fab(name: str, norm: NormName, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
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


def _adv_lib(name: str, norm: NormName, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    from adv_lib import attacks

    if name == "alma" and count_classes(model, images) < 3:
        raise InputError("ALMA's loss needs at least 3 classes, and the model has 2.")
    attack = getattr(attacks, name.replace("-", "_"))
    settings = _ADV_LIB_FORMS[name][NORMS[norm].library_names["adv-lib"]]
    return attack(model, images, labels, num_steps=_STEPS, **settings)
