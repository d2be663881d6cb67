"""Runs seeded blocks of samples until the interval is narrow enough, and judges the result."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from reldsl.execution.budget import Budget, CallsExhausted
from reldsl.execution.runner import Runner
from reldsl.methods.estimate import Estimate
from reldsl.methods.findings import Code
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.sampling.tally import MOST_IN_A_BLOCK, Tally, block_size
from reldsl.probability.normal import Z95

_BLOCKS_A_TASK = 8
"""More blocks in a worker's task hide the cost of sending it; fewer share the work more evenly."""
_TASKS_A_ROUND = 256
"""Limits a round, so that a long run reports its progress and revises its size."""
_DEFAULT_WORK = 1e9
"""Variable values after which a run of unstated size gives up, so that a hopeless one ends."""
_NEGLIGIBLE_UNDEFINED = 1e-4
"""Of the smaller of pf and 1 - pf. Undefined margins that are rarer get a remark, and no warning."""
FEWEST_HITS, _HITS_TO_STOP = 10, 30
"""Effective failures from which their scatter says anything of the error, and from which a run may stop on it. With
fewer, the sample variance of skewed scores is usually too small.
"""
_SOLVER_FIRST_ROUND, _SOLVER_GROWTH = 100, 2
"""A solver's run starts small and at most doubles, so that it spends few calls beyond those needed."""
_EARLY_GROWTH, _GROWTH, _HITS_TO_FORECAST = 8, 64, 200
"""The most that a round multiplies the samples by, before and after so many hits. Early forecasts overshoot."""
_DOMINANT_SHARE = 0.1
"""Of the estimate. Where one sample carries more, the weights are too uneven for a normal interval."""


@dataclass(frozen=True)
class Sampler:
    """`block(problem, rng, count)` scores `count` fresh samples; it must pickle.

    pf is `offset + scale * mean score`. `binomial` says that scores are 0 or 1.
    """

    method: str
    block: Callable[[LimitState, np.random.Generator, int], Tally]
    calls_each: float = 1.0
    fewest: int = 2000
    binomial: bool = False
    offset: float = 0.0
    scale: float = 1.0
    most_in_a_block: int = MOST_IN_A_BLOCK
    most_calls: float | None = None
    """Where an unsized run gives up; by default about a billion variable values."""

    def interval(self, tally: Tally) -> tuple[float, float, float]:
        """pf and the two ends of its 95 % interval, from the scores so far."""
        low, high = tally.binomial_interval() if self.binomial else tally.normal_interval()
        pf, low, high = (self.offset + self.scale * value for value in (tally.mean, low, high))
        return pf, min(low, high), max(low, high)

    def rarer(self, tally: Tally) -> float:
        """The smaller of pf and 1 - pf, to which `rtol` is relative. Undefined margins could count towards either."""
        pf, undefined = self.offset + self.scale * tally.mean, abs(self.scale) * tally.undefined_mean
        return max(min(pf, 1 - pf + undefined), 0.0)


def block_generator(entropy: int, index: int) -> np.random.Generator:
    """The random numbers of one block, which depend on the run's entropy and the block's number alone."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(entropy, spawn_key=(index,))))


def sample(problem: LimitState, sampler: Sampler, options: Options, rng: np.random.Generator) -> Estimate:
    """The estimate from `options.samples` samples, or from as many as `options.rtol` takes."""
    return sample_with_tally(problem, sampler, options, rng)[0]


def sample_with_tally(
    problem: LimitState, sampler: Sampler, options: Options, rng: np.random.Generator
) -> tuple[Estimate, Tally]:
    """As `sample`, and also the sums behind the estimate.

    Each round's size follows from earlier rounds alone, so the workers change no number.
    """
    budget, entropy = problem.budget, int(rng.integers(1 << 62))
    ceiling = sampler.most_calls or _DEFAULT_WORK / max(problem.dimension, problem.mode_count, 4)
    unsized = options.samples is None and budget.cap is None
    start, size = budget.spent, block_size(problem, sampler.most_in_a_block)
    tally, numbers, history = Tally(), itertools.count(), []
    wanted = options.samples or (min(sampler.fewest, _SOLVER_FIRST_ROUND) if problem.expensive else sampler.fewest)
    budget.foresee(0 if options.samples else wanted * sampler.calls_each)
    while tally.count < wanted:
        each = max(sampler.calls_each, (budget.spent - start) / tally.count if tally.count else 0)
        allowed = min(budget.remaining, ceiling - (budget.spent - start) if unsized else math.inf)
        count = int(min(wanted - tally.count, allowed / each, size * _BLOCKS_A_TASK * _TASKS_A_ROUND))
        if count < 1:
            break
        blocks = [(next(numbers), min(size, count - done)) for done in range(0, count, size)]
        if not (added := _run_round(problem, sampler, options.runner, entropy, blocks)).count:
            break
        tally += added
        history.append((float(budget.spent), *sampler.interval(tally)))
        if options.samples is None:
            wanted = _wanted(problem, sampler, tally, options.rtol, each)
        options.runner.report(f"{sampler.method}: pf {history[-1][1]:.3g}", tally.count / max(wanted, tally.count))
    estimate = judge(problem, sampler, tally, options, finished=tally.count >= wanted)
    return replace(estimate, history=tuple(history)), tally


def _wanted(problem: LimitState, sampler: Sampler, tally: Tally, rtol: float, calls_each: float) -> int:
    """The samples to have after the next round: those there are, where the interval meets `rtol`."""
    pf, low, high = sampler.interval(tally)
    rarer = sampler.rarer(tally)
    excess = (high - low) / (2 * rtol * rarer) if rarer else math.inf
    if excess <= 1 and (sampler.binomial or tally.effective_hits >= _HITS_TO_STOP):
        return tally.count
    if sampler.binomial and not sampler.offset:
        likeliest = high if pf <= 0.5 else max(1 - low, rarer)
        problem.budget.foresee((Z95 / rtol) ** 2 * (1 - likeliest) / max(likeliest, 1e-300) - tally.count)
    elif tally.hits >= FEWEST_HITS:
        problem.budget.foresee(tally.count * (excess**2 / 2 - 1) * calls_each)
    limit = _EARLY_GROWTH if _rarer_hits(sampler, tally) < _HITS_TO_FORECAST else _GROWTH
    # The error falls as the root of the count. A little more is drawn, so that the next round is the last.
    growth = max(1.05 * min(excess, limit) ** 2, 1.1 if excess > 1 else 2)
    return math.ceil(tally.count * min(growth, _SOLVER_GROWTH if problem.expensive else limit))


def _rarer_hits(sampler: Sampler, tally: Tally) -> int:
    """The failures seen or, where plain counting finds those to be fewer, the survivals."""
    is_plain = sampler.binomial and not sampler.offset and sampler.scale == 1
    return min(tally.hits, tally.count - tally.hits + tally.undefined_count) if is_plain else tally.hits


def _run_round(
    problem: LimitState, sampler: Sampler, runner: Runner, entropy: int, blocks: list[tuple[int, int]]
) -> Tally:
    """Scores the blocks, each given as its number and its count of samples."""
    total, count = Tally(), sum(size for _, size in blocks)
    may_pass_cap = sampler.calls_each > 1 and problem.budget.remaining < 4 * count * sampler.calls_each
    if problem.expensive or may_pass_cap:
        # A solver spreads its own calls, and a block of uncertain cost must see the cap coming.
        with suppress(CallsExhausted):
            for index, size in blocks:
                total += sampler.block(problem, block_generator(entropy, index), size)
        return total
    each = min(_BLOCKS_A_TASK, max(1, len(blocks) // 32))
    tasks = [blocks[at : at + each] for at in range(0, len(blocks), each)]
    for tally, calls in runner.map(partial(_run_blocks, problem, sampler, entropy), tasks):
        total += tally
        problem.budget.spent += calls
    return total


def _run_blocks(
    problem: LimitState, sampler: Sampler, entropy: int, blocks: list[tuple[int, int]]
) -> tuple[Tally, int]:
    """A worker's task: the tally of these blocks, and the calls that they took."""
    own = problem.with_budget(Budget())
    tally = sum((sampler.block(own, block_generator(entropy, index), count) for index, count in blocks), Tally())
    return tally, own.budget.spent


def judge(problem: LimitState, sampler: Sampler, tally: Tally, options: Options, finished: bool) -> Estimate:
    """The estimate that a tally supports, with its warnings. `finished` says that no limit cut the run short."""
    if not tally.count:
        return Estimate.failure(sampler.method, "max_calls left no room for a sample; raise it")
    pf, low, high = sampler.interval(tally)
    estimate = Estimate(sampler.method, min(max(pf, 0.0), 1.0), min(max(low, 0.0), 1.0), min(high, 1.0))
    hits = _rarer_hits(sampler, tally)
    if not tally.hits and not sampler.offset:
        bound = f"pf is below {high:.2g}" if sampler.binomial else "they give no bound on pf below 1"
        return estimate.doubting(f"no failure in {tally.count:,} samples: {bound}; use more samples, or another method")
    if not (rarer := sampler.rarer(tally)):
        bound = f"1 - pf is below {1 - low:.2g}"
        estimate = estimate.doubting(
            f"no sign of survival in {tally.count:,} samples: {bound}; use more samples, or another method"
        )
    elif not finished:
        cause = "max_calls" if problem.budget.cap is not None else "the limit for a run of unstated size"
        estimate = estimate.doubting(
            f"stopped by {cause} after {tally.count:,} samples, with an interval of "
            f"±{(high - low) / (2 * rarer):.2%} where {options.rtol:.1%} was asked; raise max_calls or rtol"
        )
    elif options.samples is not None and (hits if sampler.binomial else tally.effective_hits) < FEWEST_HITS:
        outcomes = "failures" if hits == tally.hits else "survivals"
        estimate = estimate.doubting(f"the estimate rests on {hits:,} {outcomes}, too few; raise samples")
    if not sampler.binomial and tally.largest > _DOMINANT_SHARE * tally.total and tally.hits >= FEWEST_HITS:
        estimate = estimate.doubting(
            f"one sample carries {tally.largest / tally.total:.0%} of the estimate, so the interval is not reliable"
        )
    share = abs(sampler.scale) * tally.undefined_mean
    return with_undefined(estimate, problem, tally.undefined_count, share, tally.undefined_point)


def with_undefined(
    estimate: Estimate, problem: LimitState, count: int, probability: float, point: np.ndarray | None
) -> Estimate:
    """Reports NaN margins that `estimate` counted as failures, and widens its interval to their being safe."""
    if not count:
        return estimate
    low = max(estimate.low - probability * (1 + Z95 / math.sqrt(count)), 0.0)
    where = "the margin" if point is None else problem.variables.explain_undefined(point)
    what = f"{where} is undefined at {count:,} sampled points (probability about {probability:.2g})"
    return noting_undefined(
        replace(estimate, low=low, extras={**estimate.extras, "undefined": count}), what, probability
    )


def noting_undefined(estimate: Estimate, what: str, probability: float) -> Estimate:
    """Adds the finding that `what` is undefined with this probability: a warning, unless that is negligible."""
    remark = f"{what}; pf counts that as failed and pf_low as safe; truncate the variable or guard the expression"
    is_negligible = probability < _NEGLIGIBLE_UNDEFINED * estimate.rarer
    return (estimate.noting if is_negligible else estimate.doubting)(remark, Code.UNDEFINED_MARGIN)
