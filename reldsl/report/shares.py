"""What may be said about the importance of groups and variables at one design point, for tables and plots alike."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.errors import RelError
from reldsl.model.declarations import split_label
from reldsl.model.groups import SEPARATOR, Groups, groups_of
from reldsl.results.stored_model import model_as_run


class Shares(NamedTuple):
    """`of_groups` is by group, and the rest by variable. NaN stands for a number that has no meaning.

    `weight` ranks the variables: its importance where a variable has one. A correlated group's share goes whole to its
    leading variable, so that a field of many small parts is not outranked by lesser variables.
    """

    of_groups: Floats
    importance: Floats
    alpha: Floats
    weight: Floats


class Grouping:
    """The groups of a result's variables. `labels` names them, and `group_of` gives each variable's place there."""

    def __init__(self, attrs: Mapping[str, Any], variables: Sequence[str], stored: Sequence[str] | None) -> None:
        """`stored` holds the result's own group labels; it is None for a result from before there were any."""
        names = [split_label(str(label))[0] for label in variables]
        if stored is None:
            groups = _recovered(attrs, names)
        else:
            label_of = {name: str(label) for label in stored for name in label.split(SEPARATOR)}
            groups = Groups(label_of, tuple(str(attrs.get("correlated_groups", "")).split()))
        self._stored = [str(label) for label in stored or ()]
        own = [groups.label_of.get(name, name) for name in names]
        places = {label: place for place, label in enumerate(dict.fromkeys(own))}
        self.labels = list(places)
        self.group_of: Ints = np.array([places[label] for label in own], dtype=int)
        self.is_correlated: Bools = np.isin(self.labels, groups.correlated)
        self.is_plain: Bools = (np.bincount(self.group_of) == 1) & np.isin(self.labels, variables)
        """Whether a group is one scalar variable, whose own row says all."""

    def shares(self, read: Callable[[str], Floats | None]) -> Shares:
        """`read` gives one of the result's variables at the design point, or None where the result lacks it."""
        alpha, stored = np.asarray(read("alpha")), read("group_importance")
        # An element is NaN where a swept size leaves it out, and all are where there is no design point.
        of_groups = np.bincount(self.group_of, (alpha if np.isnan(alpha).all() else np.nan_to_num(alpha)) ** 2)
        if stored is not None:
            # A selection may have dropped some of a group's variables.
            by_label = dict(zip(self._stored, stored, strict=True))
            of_groups = np.array([by_label.get(label, np.nan) for label in self.labels])
        # In a correlated group, alpha belongs to a column of the correlation's factor, not to a variable.
        independent = np.where(self.is_correlated[self.group_of], np.nan, alpha)
        own = independent if (own := read("own_alpha")) is None else own
        weight = np.nan_to_num(independent**2)
        for group in np.flatnonzero(self.is_correlated & (of_groups > 0)):
            rows = np.flatnonzero(self.group_of == group)
            sizes = np.where(np.isnan(own[rows]), 1.0, own[rows] ** 2)
            weight[rows] = of_groups[group] * sizes / (sizes.sum() or 1.0)
            weight[rows[sizes.round(9).argmax()]] = of_groups[group]
        return Shares(of_groups, independent**2, own, weight)


def _recovered(attrs: Mapping[str, Any], names: list[str]) -> Groups:
    """From the model that the result holds. If that no longer loads, nothing is known to be independent."""
    try:
        return groups_of(model_as_run(attrs))
    except RelError:
        label = SEPARATOR.join(dict.fromkeys(names))
        return Groups(dict.fromkeys(names, label), (label,))
