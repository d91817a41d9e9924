"""The radii that the field uses, and how it writes them."""

PAPER_EPSILONS = {"l2": (0.3, 0.4, 0.5, 0.6), "linf": (6 / 255, 8 / 255, 10 / 255)}
USUAL_EPSILON = {"l2": 0.5, "linf": 8 / 255}


def format_radius(norm: str, epsilon: float) -> str:
    """In 255ths where the field writes it so.

    >>> format_radius("linf", 8 / 255), format_radius("l2", 0.5)
    ('linf 8/255', 'l2 0.5')
    """
    levels = epsilon * 255
    whole = norm == "linf" and abs(levels - round(levels)) < 1e-6 and round(levels) % 51
    return f"{norm} {round(levels)}/255" if whole else f"{norm} {epsilon:g}"


def radius_key(norm: str, epsilon: float) -> str:
    """For a metric's name, where a slash would start a new section."""
    return format_radius(norm, epsilon).replace(" ", "_").replace("/", "_")
