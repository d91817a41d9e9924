"""The table of the shipped models, from their cards."""

from collections.abc import Iterable, Mapping

from sdf_at._core.threat import threat_models
from sdf_at.models import Card, Score
from sdf_at.report.formatting import format_percent
from sdf_at.report.table import Table

_HEADER = ["Model", "Data", "Threat model", "Clean", "Robust, by auto", "By AutoAttack"]


def shipped_table(cards: Mapping[str, Card]) -> Table:
    """A row for each threat model, or union of them, that a model was scored at."""
    rows = []
    for name, card in cards.items():
        scores = card.scores or []
        clean = _on_most_images(score for score in scores if not score.threat)
        for threat in dict.fromkeys(tuple(score.threat) for score in scores if score.threat):
            at_threat = [score for score in scores if tuple(score.threat) == threat]
            robust = (
                _on_most_images(score for score in at_threat if score.suite == suite)
                for suite in ("auto", "autoattack")
            )
            label = " + ".join(map(str, threat_models(threat)))
            rows.append([name, card.dataset or "", label, clean, *robust])
    return Table("Shipped models", _HEADER, rows, labels=3)


def _on_most_images(scores: Iterable[Score]) -> str:
    score = max(scores, key=lambda one: one.samples, default=None)
    if score is None:
        return "not run"
    text = f"{format_percent(score.accuracy)} of {score.samples:,}"
    return f"{text}, {score.status}" if score.status else text
