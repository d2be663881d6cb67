"""Ways to word and to shorten that the terminal, the notebook, the plots and the report share."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import TypeVar

Item = TypeVar("Item")

TONES = {"ok": "good", "holds": "good", "warning": "doubt", "unsure": "doubt", "not judged": "doubt"}
TONES |= dict.fromkeys(["failed", "fails", "infeasible"], "bad")
"""How each status and verdict is coloured. The values are also classes of the report's style sheet."""
BAD_STATUSES = ("failed", "infeasible", "warning")
"""The worst first."""


def worst_status(statuses: Collection[str]) -> str:
    """The gravest of these statuses."""
    return next((word for word in BAD_STATUSES if word in statuses), "ok")


def labelled(*parts: str) -> str:
    """The parts that are not empty, joined by colons."""
    return ": ".join(filter(None, parts))


def with_unit(name: str, unit: str | None) -> str:
    """`name [unit]`, or the name alone if it has no unit."""
    return f"{name} [{unit}]" if unit else name


def shortened(text: str, most: int) -> str:
    """The text, without its middle if it has over `most` characters."""
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-most // 2 :]}"


def capped(texts: Sequence[str], most: int, more: str = "more") -> list[str]:
    """The first `most` texts, followed by a count of the others if there are any."""
    return [*texts[:most], f"and {len(texts) - most:,} {more}"] if len(texts) > most else list(texts)


def evenly(items: Sequence[Item], most: int) -> list[Item]:
    """Up to `most` of the items, evenly spaced from the first to the last."""
    count = min(most, len(items))
    step = (len(items) - 1) / max(count - 1, 1)
    return [items[round(place * step)] for place in range(count)]
