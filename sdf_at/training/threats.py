"""The threat models that a module trains against, and an adversary for each."""

import copy
import inspect
import math
from collections.abc import Sequence

from sdf_at._core.errors import InputError
from sdf_at._core.norms import NORMS
from sdf_at._core.threat import ThreatModel, Threats, domain_of, threat_models
from sdf_at.training.adversaries import Adversary
from sdf_at.training.arguments import arguments_of
from sdf_at.training.context import Context

LENGTHS = ("epsilon", "cap", "step_size", "push")  # The names of an adversary's lengths.
_SAME_RADIUS = 0.01  # The field's 128/255 is its 0.5.


def training_threats(given: Threats) -> list[ThreatModel]:
    """Logged keys are named by the norm, so each norm comes once."""
    threats = threat_models(given)
    domain_of(threats)
    for threat in threats:
        same = [str(one) for one in threats if one.norm == threat.norm]
        if len(same) > 1:
            raise InputError(
                f"Training takes one radius in each norm, not {' and '.join(same)}. The largest "
                "includes the others."
            )
        if not threat.radius and len(threats) > 1:
            raise InputError(f"The threat model {threat} allows no change. Leave it out.")
    return threats


def adversaries_for(threats: Sequence[ThreatModel], adversary: Adversary) -> list[Adversary]:
    """The given one serves the first threat model. Each of the others gets a copy."""
    adversary.context = Context(threats[0])
    if len(threats) > 1 and adversary.norm != threats[0].norm:
        raise InputError(
            f"The adversary {type(adversary).__name__} is set to {adversary.norm}, but of several "
            f"threat models it serves the first, {threats[0]}. Leave its norm open."
        )
    adversaries = [adversary, *(_copy_for(threat, adversary) for threat in threats[1:])]
    for threat, one in zip(threats, adversaries, strict=True):
        one.context = Context(threat)
        one.check_norm()
    return adversaries


def _copy_for(threat: ThreatModel, adversary: Adversary) -> Adversary:
    """Its lengths keep their ratios to the radius."""
    arguments = arguments_of(adversary) or {}
    if "norm" in arguments:
        for name in arguments.keys() & LENGTHS:
            length = adversary.length_of(name)
            arguments[name] = length and length / adversary.context.threat.radius * threat.radius
        arguments["norm"] = threat.norm
        return type(adversary)(**arguments)
    if adversary.fixed_norm is None and not any(map(adversary.length_of, LENGTHS)):
        return copy.deepcopy(adversary)
    raise InputError(
        f"The adversary {type(adversary).__name__} cannot be moved to {threat}. Have it read its "
        "norm and radius from self.context.threat, or take the argument norm and keep each "
        "argument as an attribute."
    )


def without_default_lengths(adversary: Adversary, threat: ThreatModel) -> Adversary:
    """A user's class may have a norm and lengths as defaults. Those give way to the threat model.

    Its `epsilon`, or else its `cap`, becomes the radius, and the others keep their ratios to that.
    """
    kind, held = type(adversary), vars(adversary).values()
    defaults = {
        name: parameter.default
        for name, parameter in inspect.signature(kind).parameters.items()
        if any(value is parameter.default for value in held)
    }
    lengths = {name: defaults[name] for name in LENGTHS if _is_a_length(defaults.get(name))}
    norm = threat.norm if defaults.get("norm") else adversary.fixed_norm or threat.norm
    if norm != threat.norm:
        return adversary
    radius = lengths.get("epsilon") or lengths.get("cap") or threat.radius
    moved = {name: length / radius * threat.radius for name, length in lengths.items()}
    if moved == lengths and adversary.fixed_norm in (None, norm):
        return adversary
    if defaults.get("norm"):
        moved["norm"] = norm
    if (arguments := arguments_of(adversary)) is None:
        wanted = ", ".join(f"{name}={value!r}" for name, value in moved.items())
        raise InputError(f"The defaults of {kind.__name__} are not for {threat}. Give it {wanted}.")
    return kind(**arguments | moved)


def _is_a_length(value: object) -> bool:
    return isinstance(value, int | float) and value > 0


def trained_for(adversary: Adversary, threats: Sequence[ThreatModel]) -> list[ThreatModel]:
    """The threat models, and the adversary's own if its settings make that another one."""
    threat, radius = threats[0], adversary.length_of("epsilon")
    if adversary.norm != threat.norm:
        radius = radius or NORMS[adversary.norm].usual_radius
        return [ThreatModel.within(threat.domain, adversary.norm, radius), *threats]
    if len(threats) == 1 and radius and not _is_about(radius, threat.radius):
        return [threat, ThreatModel.within(threat.domain, threat.norm, radius)]
    return list(threats)


def disagreement(adversary: Adversary, threat: ThreatModel) -> str | None:
    """A sentence on where the adversary's settings keep it from training for the threat model."""
    shown, radius = NORMS[adversary.norm].format_length, adversary.length_of("epsilon")
    cap, step_size = adversary.length_of("cap"), adversary.length_of("step_size")
    steps, causes = adversary.first_steps, []
    if radius is not None and not (
        adversary.norm == threat.norm and _is_about(radius, threat.radius)
    ):
        causes.append(f"trains at {adversary.norm} {shown(radius)}")
    elif adversary.norm != threat.norm:
        causes.append(f"trains in {adversary.norm}")
    elif cap is not None and cap < threat.radius and not _is_about(cap, threat.radius):
        causes.append(f"has a cap of {shown(cap)}")
    if radius and step_size is not None and steps * step_size < (1 - _SAME_RADIUS) * radius:
        causes.append(f"cannot reach {shown(radius)} in {steps} steps of {shown(step_size)}")
    if not causes:
        return None
    name = type(adversary).__name__
    return f"The threat model is {threat}, but the adversary {name} {', and '.join(causes)}."


def _is_about(length: float, radius: float) -> bool:
    return math.isclose(length, radius, rel_tol=_SAME_RADIUS)
