"""Cycles in which each target's first-order index is corrected against an accurate analysis.

At the design d_k of a cycle, the analysis gives an index B and, where needed, its slopes S. The next step constrains

    beta(d) + (B - beta(d_k)) + (S - beta'(d_k)) . (d - d_k) >= required

so a design that no longer moves meets the true requirements. No analysis is finer than its stage of the search needs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.auto.auto import auto
from reldsl.methods.auto.exact import exact_route, integrate
from reldsl.methods.estimate import Estimate
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.proof import settled
from reldsl.methods.rbdo.cycles import CycleSettings, index_movement, run_cycles
from reldsl.methods.rbdo.double_loop import LeastMargins
from reldsl.methods.rbdo.nlp import Solution, design_scales
from reldsl.methods.rbdo.problem import DesignProblem, Target
from reldsl.methods.rbdo.system_constraints import Indices, TargetIndex
from reldsl.methods.sensitivity import by_differences, over_the_surface

_TOLERANCE, _REACH, _MOST_CYCLES = 0.04, 0.15, 30
"""The fields of `CycleSettings`. The analyses are noisy, so with a much finer tolerance the design would never rest."""
_ROUGH, _FAIR, _FINEST_SHARE = 0.25, 0.04, 0.7
"""The `rtol` for a target that does not matter, and for one that does while the design still moves; and the share of
the user's `rtol` at the end, which is under 1 because this error adds to that of the verification.
"""
_NEARLY_AT_REST, _STALE_SLOPES = 0.5, 0.15
"""Moves of an index: under the first, analyses are made at full accuracy; over the second, slopes are sampled again."""
_SURE_TO_FAIL = -3.0
"""Stands in for an index of minus infinity, which the optimiser cannot use."""
_NEAR = 0.4
"""A target matters where its index is less than this above the required one."""
_MOST_ANALYSED = 200
"""Each target takes a full analysis, so of more only the weakest are corrected."""
_MOST_SLOPES = 15
"""Each new set of slopes moves the design by its noise, so their number is limited for the cycles to end."""
_SLOPE_SAMPLES = 40_000
"""For each of three repeats, whose scatter gives the noise. With fewer, small errors of slope go unseen."""
_LAGGING_SHARE, _MOST_LAGS = 0.3, 4
"""An index lags if it gains under this share of what its slopes promised. So many lags in a row show a crawl."""


@dataclass
class TargetAnalysis:
    """A target's last analysis. `corrected` says that the search has been told of one."""

    design: Floats
    estimate: Estimate
    rtol: float
    corrected: bool = False
    slopes_at: Floats | None = None
    slope_count: int = 0
    lags: int = 0


class AccurateCorrection:
    """Analyses roughly while the design still moves. Each target keeps its random numbers from cycle to cycle."""

    def __init__(self, options: Options, rng: np.random.Generator) -> None:
        self._options, self._seed = options, int(rng.integers(1 << 62))
        self.records: dict[int, TargetAnalysis] = {}
        self.is_sure = False
        """Whether the last analysis was at the full accuracy, wherever that matters."""

    def __call__(self, indices: Indices, design: Floats) -> dict[int, TargetIndex]:
        """The true indices at a design, by target, for those that matter or were corrected before."""
        problem, (betas, slopes), analysed = indices.problem, indices.at(design), {}
        reads, scales = set(problem.objective.reads.tolist()), design_scales(problem, design)
        followed = np.unique(indices.approximation.owners)
        with np.errstate(invalid="ignore"):
            weakest = followed[np.argsort((betas - problem.required)[followed], kind="stable")[:_MOST_ANALYSED]]
        finest, self.is_sure = _FINEST_SHARE * self._options.rtol, True
        for owner in sorted(reads.union(weakest.tolist())):
            target, record = problem.targets[owner], self.records.get(owner)
            if not target.alone().dimension:
                continue
            step = design - record.design if record else np.full(len(design), 1e6) * scales
            moved = float(index_movement(slopes[owner], step) + 3 * np.abs(step / scales).max())
            matters = owner in reads or betas[owner] < target.beta + _NEAR
            if record and not matters and record.estimate.beta > target.beta + _NEAR + moved:
                continue
            rtol = _ROUGH if not matters else finest if moved < _NEARLY_AT_REST else max(_FAIR, finest)
            if record is None or moved > 1e-9 or record.rtol > rtol:
                self._options.runner.report(f"auto: analysing {target.name}")
                alone, options = target.alone().with_parameters(design), replace(self._options, rtol=rtol)
                estimate = settled(alone, "proof") or auto(alone, options, self._stream(owner, 0))
                if (
                    record
                    and record.corrected
                    and _TOLERANCE < abs(promised := float(betas[owner]) - record.estimate.beta) < math.inf
                ):
                    is_lagging = (estimate.beta - record.estimate.beta) / promised < _LAGGING_SHARE
                    record.lags = record.lags + 1 if is_lagging else 0
                record = record or TargetAnalysis(design, estimate, rtol)
                record.design, record.estimate, record.rtol = design, estimate, rtol
            self.records[owner], beta = record, record.estimate.beta
            matters |= beta < target.beta + _NEAR
            if math.isnan(beta) or not (matters or (record.corrected and math.isfinite(beta))):
                continue
            is_tight = record.estimate.meets(finest)
            self.is_sure &= not matters or is_tight or record.rtol <= finest
            record.corrected = True
            if math.isinf(beta):
                stand_in = betas[owner] + 0.5 if beta > 0 else min(betas[owner] - 0.5, _SURE_TO_FAIL)
                analysed[owner] = TargetIndex(stand_in)
            else:
                wanted = matters and self._needs_slopes(record, design, slopes[owner])
                own = self._slopes(owner, target, record, slopes[owner], scales) if wanted else None
                analysed[owner] = TargetIndex(beta, own)
        return analysed

    def crawls(self) -> bool:
        """Whether a true index keeps falling far short of what the steps were to bring."""
        return any(record.lags >= _MOST_LAGS for record in self.records.values())

    def _stream(self, owner: int, use: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, owner, use])

    def _needs_slopes(self, record: TargetAnalysis, design: Floats, seen: Floats) -> bool:
        """Slopes are noisy, so the design rests only once they are left alone."""
        is_stale = record.slopes_at is None or bool(index_movement(seen, design - record.slopes_at) > _STALE_SLOPES)
        return is_stale and record.slope_count < _MOST_SLOPES

    def _slopes(
        self, owner: int, target: Target, record: TargetAnalysis, seen: Floats, scales: Floats
    ) -> Floats | None:
        """Sampled slopes move those that the search has `seen` only as far as they stand out from their noise."""
        record.slopes_at, record.slope_count = record.design, record.slope_count + 1
        problem, rng = target.alone().with_parameters(record.design), self._stream(owner, 1)

        def exact(moved: LimitState) -> float:
            return math.nan if (found := integrate(moved, self._options, rng)) is None else found.beta

        if exact_route(problem) == "quadratic" and np.isfinite(slopes := by_differences(problem, exact)).all():
            return slopes
        if abs(beta := record.estimate.beta) > 20:
            return None
        samples = np.array([over_the_surface(problem, beta, rng, _SLOPE_SAMPLES) for _ in range(3)])
        change = samples.mean(axis=0) - seen
        noise, size = float(samples.var(axis=0, ddof=1) @ scales**2) / 3, float(change**2 @ scales**2)
        # A sampler that misses the limit surface returns next to nothing, and does so every time.
        least = max(0.1 * float(np.linalg.norm(seen * scales)), 4 * math.sqrt(noise))
        is_seen = np.linalg.norm(samples.mean(axis=0) * scales) > least
        return seen + change * (1 - 2 * noise / size) if is_seen and size > 2 * noise else None


class _AllPoints(LeastMargins):
    """Every point of least margin counts towards its limit's probability."""

    decoupled = adds_probabilities = True


def run_corrections(
    problem: DesignProblem, start: Floats, options: Options, rng: np.random.Generator, may_give_up: bool = False
) -> tuple[Solution, Indices, AccurateCorrection]:
    """Cycles from the design `start`. Returns where they ended, the corrected indices, and the last analyses.

    With `may_give_up`, they end as soon as they crawl.
    """
    indices, correction = Indices(problem, _AllPoints(problem, rng)), AccurateCorrection(options, rng)
    pace = CycleSettings(
        _TOLERANCE, _REACH, _MOST_CYCLES, lambda: correction.is_sure, lambda: may_give_up and correction.crawls()
    )
    return run_cycles("auto", indices, start, options, correction, pace), indices, correction
