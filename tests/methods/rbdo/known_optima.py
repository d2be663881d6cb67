"""Small random design problems that defeat a local first-order search, each with its optimum by other means.

Each function takes a generator and gives the model's text and the least objective.
"""

import itertools
import math

import numpy as np
from scipy import integrate, optimize, special, stats


def _drawn(rng, low, high):
    return round(float(rng.uniform(low, high)), 2)


def _pf(rng):
    return float(f"{10 ** rng.uniform(-4.5, -2):.2g}")


def _root(pf_of, pf, low, high):
    return optimize.brentq(lambda d: pf_of(d) - pf, low, high, xtol=1e-9)


def _least(cost, low, high):
    grid = np.linspace(low, high, 25)
    at = int(np.argmin([cost(x) for x in grid]))
    found = optimize.minimize_scalar(cost, bounds=(grid[max(at - 1, 0)], grid[min(at + 1, 24)]), method="bounded")
    return min(found.fun, cost(grid[at]))


def _mean(function, *breaks):
    """Of a function of one standard normal variable."""
    weighted = lambda x: function(x) * math.exp(-x * x / 2) / math.sqrt(2 * math.pi)  # noqa: E731
    return integrate.quad(weighted, -9, 9, points=breaks, epsabs=1e-14, limit=200)[0]


def count(rng):
    n, pf = int(rng.integers(3, 9)), _pf(rng)
    m = int(rng.integers(2, n))
    text = f"""design k in [0, 6]
        random x[{n}] ~ Normal(1, 1)
        limit g fails when sum(if x > k then 1 else 0) >= {m}
        minimize k
        require pf(g) <= {pf}"""
    return text, _root(lambda k: stats.binom.sf(m - 1, n, special.ndtr(1 - k)), pf, 0, 6)


def count_of_two_groups(rng):
    n, price, pf = int(rng.integers(2, 5)), _drawn(rng, 1, 4), _pf(rng)
    text = f"""design a in [0, 6]
        design b in [0, 6]
        random x[{n}] ~ Normal(0, 1)
        random y[3] ~ Normal(0, 1)
        limit g fails when sum(if x > a then 1 else 0) + sum(if y > b then 1 else 0) >= 2
        minimize a + {price} * b
        require pf(g) <= {pf}"""

    def pf_of(a, b):
        p, q = special.ndtr(-a), special.ndtr(-b)
        return stats.binom.pmf([0, 1], n, p) @ stats.binom.sf([1, 0], 3, q) + stats.binom.sf(1, n, p)

    least = _root(lambda b: pf_of(6, b), pf, 0, 6) + 1e-6
    return text, _least(lambda b: _root(lambda a: pf_of(a, b), pf, 0, 6) + price * b, least, 6)


def count_as_a_load(rng):
    n, price, pf = int(rng.integers(3, 7)), _drawn(rng, 0.7, 2), _pf(rng)
    text = f"""design d in [0, 12]
        design k in [0, 4]
        random x[{n}] ~ Normal(0, 1)
        random e ~ Normal(0, 0.7)
        limit g = d + e - sum(if x > k then 1 else 0)
        minimize d + {price} * k
        require pf(g) <= {pf}"""
    counts = np.arange(n + 1)

    def pf_of(d, k):
        return stats.binom.pmf(counts, n, special.ndtr(-k)) @ special.ndtr((counts - d) / 0.7)

    return text, _least(lambda k: _root(lambda d: pf_of(d, k), pf, 0, 12) + price * k, 0, 4)


def spares(rng):
    """pf is a staircase in the design."""
    n, k, pf = int(rng.integers(6, 12)), _drawn(rng, 1, 1.8), _pf(rng)
    text = f"""design d in [0, 12.5]
        random x[{n}] ~ Normal(0, 1)
        limit g = d - sum(if x > {k} then 1 else 0)
        minimize d
        require pf(g) <= {pf}"""
    return text, stats.binom.isf(pf, n, special.ndtr(-k))


def root(rng):
    power, scatter, pf = _drawn(rng, 0.25, 0.7), _drawn(rng, 0.1, 0.5), _pf(rng)
    text = f"""design d in [0, 10]
        random x ~ Normal(0, 1)
        random e ~ Normal(0, {scatter})
        limit g = d + e - abs(x)^{power}
        minimize d
        require pf(g) <= {pf}"""
    return text, _root(lambda d: _mean(lambda x: special.ndtr((abs(x) ** power - d) / scatter), 0), pf, 0, 10)


def cusp(rng):
    """Failure lies about the tip of a cusp, which the second variable moves."""
    price, pf = _drawn(rng, 0.2, 1), _pf(rng)
    text = f"""design d in [0, 6]
        design c in [0, 4]
        random x ~ Normal(0, 1)
        random e ~ Normal(2, 0.3)
        limit g = d - e + sqrt(abs(x - c))
        minimize d + {price} * c
        require pf(g) <= {pf}"""

    def pf_of(d, c):
        return _mean(lambda x: special.ndtr((2 - d - math.sqrt(abs(x - c))) / 0.3), c)

    return text, _least(lambda c: _root(lambda d: pf_of(d, c), pf, 0, 6) + price * c, 0, 4)


def pole(rng):
    """pf falls only as 1 / d."""
    mean, wanted = _drawn(rng, 4, 5), 5 + _drawn(rng, 0, 4.4) ** 2

    def given(room):
        between = special.ndtr(0.1 / room - mean) - special.ndtr(-mean)
        return between if room > 0 else 1 + between

    def pf_of(d):
        return _mean(lambda a: given(d - a), *([d - 0.1, d] if d < 9 else [0]))

    pf = float(f"{pf_of(wanted):.3g}")
    text = f"""design d in [3, 30]
        random a ~ Normal(0, 1)
        random q ~ Normal({mean}, 1)
        limit g = d - a - 0.1 / q
        minimize d
        require pf(g) <= {pf}"""
    return text, _root(pf_of, pf, 4, 30)


def band(rng):
    """Only a stretch in the middle of the bounds holds."""
    centre, n = _drawn(rng, 4, 16), int(rng.integers(3, 6))
    text = f"""design d in [0, 20]
        random x[{n}] ~ Normal({centre}, 0.5)
        limit g fails when sum(if abs(x - d) > 1.6 then 1 else 0) >= 2
        minimize d
        require pf(g) <= 1e-3"""

    def pf_of(d):
        return stats.binom.sf(1, n, special.ndtr((d - 1.6 - centre) / 0.5) + special.ndtr((centre - d - 1.6) / 0.5))

    return text, _root(pf_of, 1e-3, centre - 3, centre)


def members(rng, shape, index=3):
    """Members under one load, so each is either as weak as it may be or has the index itself. 0 is for the means."""
    n = 5 if shape in ("vote", "nested", "nested_limit") else 3
    prices, k = [_drawn(rng, 1, 3) for _ in range(n)], int(rng.integers(2, 5))
    written, fails = {
        "parallel": ("system g = parallel(m)", all),
        "max": ("limit g = max(d[1] - load, d[2] - load, d[3] - load)", all),
        "max_of_designs": ("limit g = max(d) - load", all),
        "or": (
            "limit g = if d[1] > load or (d[2] > load and d[3] > load) then 1 else -1",
            lambda f: f[0] and any(f[1:]),
        ),
        "vote": (f"system g = at_least({k}, m)", lambda f: sum(f) >= k),
        "nested": (
            "system g = parallel(series(m[1], parallel(m[2], m[3])), series(m[4], m[5]))",
            lambda f: (f[0] or all(f[1:3])) and any(f[3:]),
        ),
        "nested_limit": (
            "limit g = max(min(d[1], max(d[2], d[3])), min(d[4], d[5])) - load",
            lambda f: (f[0] or all(f[1:3])) and any(f[3:]),
        ),
    }[shape]
    text = f"""design d[{n}] in [0.5, 5] start 3
        random load ~ Normal(2, 0.2)
        {"limit m = d - load" if written.startswith("system") else ""}
        {written}
        minimize sum({prices} * d^3)
        require beta(g) >= 3"""
    safe = (weak for weak in itertools.product((False, True), repeat=n) if not fails(weak))
    return text, min(prices @ np.where(weak, 0.5, 2 + 0.2 * index) ** 3 for weak in safe)


def independent_pair(rng):
    """Either member alone, or both in part."""
    price, power, pf = _drawn(rng, 0.6, 1.6), _drawn(rng, 1, 3), _pf(rng)
    text = f"""design d[2] in [0.5, 9]
        random x[2] ~ Normal(3, 1)
        limit m = d - x
        system g = parallel(m)
        minimize d[1]^{power} + {price} * d[2]^{power}
        require pf(g) <= {pf}"""

    def cost(b):
        return max(3 - special.ndtri(min(pf / special.ndtr(3 - b), 1)), 0.5) ** power + price * b**power

    return text, _least(cost, 0.5, 3 - special.ndtri(pf / special.ndtr(2.5)))
