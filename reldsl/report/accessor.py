"""`ds.rel`: the plots of a result."""

from __future__ import annotations

from typing import Literal

import xarray as xr
from matplotlib.axes import Axes

from reldsl.errors import UsageError
from reldsl.report.plots import choice, estimates, importances, ranges, responses, surface, sweeps


class Plots:
    """Each plot draws on `ax`, or on a new figure, and returns the Axes. Narrow a result with `sel` first."""

    def __init__(self, result: xr.Dataset | xr.DataTree) -> None:
        self._result = result

    def __repr__(self) -> str:
        return f"<reldsl plots: {', '.join(name for name in vars(Plots) if not name.startswith('_'))}>"

    @property
    def _dataset(self) -> xr.Dataset:
        result = self._result
        if isinstance(result, xr.DataTree):
            if len(names := list(result.children)) > 1:
                raise UsageError(f"this holds the analyses {', '.join(names)}; choose one, as in tree['{names[0]}']")
            result = (result.children[names[0]] if names else result).to_dataset()
        if "kind" not in result.attrs and "model_sha256" in result.attrs:
            raise UsageError("this is only the root of a tree of results; open the file with reldsl.open_result")
        if result.attrs.get("kind") not in ("analyze", "propagate", "optimize") or "status" not in result:
            raise UsageError("this is not a whole reldsl result; keep its variables and attributes, as sel does")
        if any(not size for dim, size in result.sizes.items() if dim in result["status"].dims):
            raise UsageError("this selection is empty, so there is nothing to plot")
        return result

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """The plot that fits this result."""
        return choice.fitting_plot(self._dataset)(self._dataset, ax)

    def importances(self, by: Literal["group", "variable"] | None = None, *, ax: Axes | None = None) -> Axes:
        """Each group's share of the uncertainty at the design point, or each variable's where it is not correlated."""
        return importances.importances(self._dataset, ax, by)

    def limit_surface(
        self,
        x: str | None = None,
        y: str | None = None,
        *,
        space: Literal["physical", "standard"] = "physical",
        ax: Axes | None = None,
    ) -> Axes:
        """Where the model fails, with the design points, over two variables: by default the most important."""
        return surface.limit_surface(self._dataset, ax, x, y, space)

    def convergence(self, *, ax: Axes | None = None) -> Axes:
        """pf and its 95 % interval as the calls grew."""
        return estimates.convergence(self._dataset, ax)

    def bounds(self, *, ax: Axes | None = None) -> Axes:
        """Each target's pf with its bounds or its 95 % interval; or the range of a response."""
        return ranges.bounds(self._dataset, ax)

    def membership(self, *, ax: Axes | None = None) -> Axes:
        """The membership function of pf and beta, or of a response, under fuzzy variables."""
        return ranges.membership(self._dataset, ax)

    def distribution(self, *, ax: Axes | None = None) -> Axes:
        """A response's density; under interval or fuzzy variables, the bounds of its distribution function."""
        return responses.distribution(self._dataset, ax)

    def fragility(self, x: str | None = None, *, ax: Axes | None = None) -> Axes:
        """pf over the swept value `x`; from `propagate` a response, and from `optimize` the objective."""
        return sweeps.fragility(self._dataset, ax, x)

    def history(self, of: Literal["objective", "design"] = "objective", *, ax: Axes | None = None) -> Axes:
        """The objective, or the design variables, at each iteration of an optimisation."""
        return estimates.history(self._dataset, ax, of)
