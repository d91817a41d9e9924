"""The threat models that a module trains against, and an adversary for each."""

from collections.abc import Sequence

from sdf_at._core.errors import InputError
from sdf_at._core.threat import ThreatModel, Threats, domain_of, threat_models
from sdf_at.training.adversaries.base import Adversary


def training_threats(given: Threats) -> list[ThreatModel]:
    """Logged keys are named by the norm, so each norm comes once."""
    threats = threat_models(given)
    domain_of(threats)
    for threat in threats if len(threats) > 1 else ():
        if len(same := [str(one) for one in threats if one.norm == threat.norm]) > 1:
            raise InputError(
                f"Training takes one radius in each norm, not {' and '.join(same)}. The largest "
                "includes the others."
            )
        if not threat.radius:
            raise InputError(f"The threat model {threat} allows no change. Leave it out.")
    return threats


def adversaries_for(threats: Sequence[ThreatModel], adversary: Adversary) -> list[Adversary]:
    """The given one serves the first threat model, and is moved to each of the others."""
    first = adversary.under(threats[0] if threats else None)
    if len(threats) > 1 and first.norm != threats[0].norm:
        raise InputError(
            f"The adversary {type(first).__name__} is set to {first.norm}, but of several threat "
            f"models it serves the first, {threats[0]}. Leave its norm open, or reorder them."
        )
    return [first, *(first.moved(threats[0], threat) for threat in threats[1:])]
