"""Models built to mislead a reliability method, each with an answer from a closed form or quadrature.

Many margins are wrapped in `sinh` or `atan`, which keeps their sign and hides their structure.
"""

import math

import numpy as np
from scipy import integrate, special, stats

Phi, phi = special.ndtr, stats.norm.pdf


def normals(n, limit):
    return f"random x[{n}] ~ Normal(0, 1)\n{limit}"


def over_normal(function, reach=12):
    points = np.linspace(-reach, reach, 25)[1:-1]
    return integrate.quad(lambda t: phi(t) * function(t), -reach, reach, points=points, epsabs=0, limit=400)[0]


def over(law, function):
    return over_normal(lambda z: function(law.ppf(Phi(z)) if z < 0 else law.isf(Phi(-z))))


def any_of(n, p):
    return -np.expm1(n * np.log1p(-np.minimum(p, 1 - 1e-16)))


def ball(n, centre, radius):
    return stats.ncx2.cdf(radius**2, n, centre**2)


def sum_exceeds(law, count, level, cells=40_000):
    """P(sum > level) for positive terms, by direct convolution of cell masses."""
    edges = (np.arange(cells + 1) - 0.5) * level / (cells - 0.5)
    masses, below = np.diff(law.cdf(edges)), np.eye(1, cells)[0]
    for _ in range(count):
        below = np.fft.irfft(np.fft.rfft(below, 2 * cells) * np.fft.rfft(masses, 2 * cells))[:cells]
    return 1 - below.sum()


NASTY = {
    "sixty curved modes under one load": (
        "random R[60] ~ LogNormal(mu_log=2.3, sigma_log=0.1)\nrandom S ~ Gumbel(loc=4, scale=0.4)\n"
        "limit bar = R - S\nsystem g = series(bar)",
        lambda: over(stats.gumbel_r(4, 0.4), lambda s: any_of(60, Phi((math.log(s) - 2.3) / 0.1))),
    ),
    "two hundred two-sided modes": (
        normals(200, "random c ~ Normal(5, 0.2)\nlimit g = c^3 - max(abs(x))^3"),
        lambda: over(stats.norm(5, 0.2), lambda c: any_of(200, 2 * Phi(-c))),
    ),
    "forty modes in one smooth formula": (
        normals(40, "limit g = 4.2 - log(sum(exp(60 * x))) / 60"),
        lambda: any_of(40, Phi(-4.2)),
    ),
    "an island beside a plane": (
        normals(2, "limit g = tanh(4.5 - x[1]) * tanh(40 * ((x[1] + 2)^2 + (x[2] - 2)^2 - 0.0025))"),
        lambda: Phi(-4.5) + ball(2, math.sqrt(8), 0.05),
    ),
    "an island in five dimensions that no slope points to": (
        normals(5, "limit g = tanh(4.2 - x[1]) * tanh(20 * ((x[1] + 2.5)^2 + sum(x[2..5]^2) - 0.36))"),
        lambda: Phi(-4.2) + ball(5, 2.5, 0.6),
    ),
    "two islands in ten dimensions": (
        normals(10, "let r = sum(x[2..10]^2)\nlimit g = atan((x[1] - 4)^2 + r - 4) * atan((x[1] + 4)^2 + r - 4)"),
        lambda: 2 * ball(10, 4, 2),
    ),
    "a staircase": (
        normals(12, "limit g = 5.5 - sum(if x > 1.5 then 1 else 0)"),
        lambda: stats.binom.sf(5, 12, Phi(-1.5)),
    ),
    "a pass or fail that cannot be split": (
        normals(8, "limit g = sum(if sum(x) + [0, 0] > 13 then -1 else 1)"),
        lambda: Phi(-13 / math.sqrt(8)),
    ),
    "a jump towards safety": (
        normals(8, "let s = sum(x) / sqrt(8)\nlimit g = sinh(if s > 2.5 then s - 1 else if s < -4 then -1 else 3 - s)"),
        lambda: Phi(-4),
    ),
    "one big jump among heavy tails": (
        "random y[30] ~ Frechet(shape=2.5, scale=1)\nlimit g = atan(400 - sum(y))",
        lambda: sum_exceeds(stats.invweibull(2.5), 30, 400),
    ),
    "a sum of wide lognormals": (
        "random y[10] ~ LogNormal(mu_log=0, sigma_log=1)\nlimit g = log(90 / sum(y))",
        lambda: sum_exceeds(stats.lognorm(1), 10, 90),
    ),
    "a product with a Student tail": (
        "random t ~ StudentT(df=3, loc=0, scale=1)\n" + normals(7, "limit g = 80 - abs(t) * exp(0.1 * sum(x))"),
        lambda: over_normal(lambda z: 2 * stats.t.sf(80 * math.exp(-0.1 * math.sqrt(7) * z), 3)),
    ),
    "a thin slab": (
        normals(10, "limit g = sinh((sum(x) / sqrt(10) - 2.5)^2 - 1e-6)"),
        lambda: Phi(-2.499) - Phi(-2.501),
    ),
    "a thin ring": (
        normals(2, "limit g = abs(hypot(x[1], x[2]) - 3) - 0.002"),
        lambda: math.exp(-(2.998**2) / 2) - math.exp(-(3.002**2) / 2),
    ),
    "a thin shell in eight dimensions": (
        normals(8, "limit g = abs(sqrt(sum(x^2)) - 5) - 0.02"),
        lambda: stats.chi.sf(4.98, 8) - stats.chi.sf(5.02, 8),
    ),
    "a sphere in fifty dimensions": (
        normals(50, "limit g = 10.5 - sqrt(sum(x^2))"),
        lambda: stats.chi.sf(10.5, 50),
    ),
    "a failing origin in a hundred dimensions": (
        normals(100, "limit g = sinh(0.1 * sum(x[2..100]^2) - x[1] - 3.5)"),
        lambda: over(stats.chi2(99), lambda r: Phi(3.5 - 0.1 * r)),
    ),
    "a sum of exponentials in five hundred dimensions": (
        "random y[500] ~ Exponential(rate=1)\nlimit g = log(600 / sum(y))",
        lambda: stats.gamma.sf(600, 500),
    ),
    "a narrow corner of twelve limits": (
        normals(12, "random c ~ Normal(0, 0.3)\nlimit part = sinh(1 - x - c)\nsystem g = parallel(part)"),
        lambda: over_normal(lambda z: Phi(0.3 * z - 1) ** 12),
    ),
    "five of thirty": (
        normals(30, "random c ~ Normal(0, 0.3)\nlimit part = sinh(2.8 - x - c)\nsystem g = at_least(5, part)"),
        lambda: over_normal(lambda z: stats.binom.sf(4, 30, Phi(0.3 * z - 2.8))),
    ),
    "stripes": (
        normals(9, "let s = sum(x) / 3\nlimit g = max(3 - s, sin(25 * s) + 0.8)"),
        lambda: sum(
            Phi(-max((2 * k * math.pi + math.pi + math.asin(0.8)) / 25, 3))
            - Phi(-max((2 * k * math.pi + 2 * math.pi - math.asin(0.8)) / 25, 3))
            for k in range(60)
        ),
    ),
    "a very far tail": (
        normals(8, "limit g = sinh(15 - x[1] - 0.02 * sum(x[2..8]^2))"),
        lambda: over(stats.chi2(7), lambda r: Phi(0.02 * r - 15)),
    ),
    "a decoy slope in twenty dimensions": (
        normals(20, "limit g = (5.5 - x[1]) * (1 - exp(30 * (sum(x[2..20]) / sqrt(19) - 4))) + 0 * x[1]"),
        lambda: Phi(-5.5) + Phi(-4) - 2 * Phi(-5.5) * Phi(-4),
    ),
}
