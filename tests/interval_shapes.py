"""Generated models whose pf is a closed form of their interval variables.

    python tests/interval_shapes.py FIRST COUNT [SHAPE ...]

Each shape takes a generator and gives the model's text, the number of intervals t[i] in [0, 1], pf at configurations
(K, d), and the places of its narrow features, which a grid would miss.
"""

import sys
import time
import warnings

import numpy as np
from scipy import optimize, stats
from scipy.special import ndtr

import reldsl

XY = "random x ~ Normal(0, 1)\nrandom y ~ Normal(0, 1)\n"
ENTANGLED = """random z[5] ~ Normal(0, 1)
random y ~ Normal(0, 1)
let turn = 0.2 * z[3] * z[4] + 0.1 * z[5]
let x = z[1] * cos(turn) + z[2] * sin(turn)
"""
"""The same x and y, written so that pf has to be sampled."""


def drawn(rng, low, high, size=None):
    return np.round(rng.uniform(low, high, size), 4)


def squares(centre, inside=""):
    return " + ".join(f"(t[{i}] - {c}{inside})^2" for i, c in enumerate(centre, 1))


def count(rng):
    c, k, need = drawn(rng, 0.5, 2.5), drawn(rng, 2, 3), rng.integers(3, 5)
    text = "random v[6] ~ Normal(0, 1)\n"
    text += f"limit g fails when sum(if abs(w - {k} * t[1] + {c}) < 0.15 then 1 else 0 for w in v) >= {need}"
    return (
        text,
        1,
        lambda t: stats.binom.sf(need - 1, 6, ndtr(k * t[:, 0] - c + 0.15) - ndtr(k * t[:, 0] - c - 0.15)),
        [],
    )


def count_in_two(rng):
    c = drawn(rng, 0.2, 0.8, 2)
    text = f"random v[4] ~ Normal(t[1] - {c[0]}, 1 + (t[2] - {c[1]})^2)\n"
    text += "limit g fails when sum(if abs(w) < 0.1 then 1 else 0 for w in v) >= 3"

    def pf(t):
        mean, std = t[:, 0] - c[0], 1 + (t[:, 1] - c[1]) ** 2
        return stats.binom.sf(2, 4, ndtr((0.1 - mean) / std) - ndtr((-0.1 - mean) / std))

    return text, 2, pf, [c]


def cliff(rng):
    c, w = drawn(rng, 1.5, 9), drawn(rng, 0.002, 0.05)
    text = f"random x ~ Uniform(0, 1 + 9 * t[1])\nlimit g = abs(x - {c}) - {w}"
    return text, 1, lambda t: np.clip(1 + 9 * t[:, 0] - c + w, 0, 2 * w) / (1 + 9 * t[:, 0]), [[(c + w - 1) / 9]]


def island(rng):
    """pf is 0 but for a narrow tent."""
    c, w = drawn(rng, 0.1, 0.9), drawn(rng, 0.0002, 0.003)
    text = f"random x ~ Uniform(t[1] - {w}, t[1] + {w})\nrandom y ~ Normal(0, 1)\n"
    text += f"limit g = max(abs(x - {c}) - {w}, 3 - y)"
    return text, 1, lambda t: np.maximum(1 - abs(t[:, 0] - c) / (2 * w), 0) * ndtr(-3), [[c]]


def second_mode(rng):
    """A narrow peak of one mode stands on the slope of another."""
    c, s = drawn(rng, 0.1, 0.9), drawn(rng, 0.0003, 0.003)
    text = XY + f"random f ~ Normal(t[1], {s})\n"
    text += f"limit g = min(4 - 0.5 * t[1] - x, max(abs(f - {c}) - {s}, 2.5 - y))"

    def pf(t):
        a, b = ndtr(0.5 * t[:, 0] - 4), (ndtr((c - t[:, 0]) / s + 1) - ndtr((c - t[:, 0]) / s - 1)) * ndtr(-2.5)
        return a + b - a * b

    return text, 1, pf, [[c]]


def blurred_peak(rng):
    """A narrow peak, or notch, whose place is itself a little random."""
    d, height = int(rng.integers(1, 4)), rng.choice([-1.0, 1.0])
    c, w = drawn(rng, 0.1, 0.9, d), drawn(rng, 0.002, 0.02)
    text = XY + f"limit g = 3.5 - 0.3 * t[1] - x - {height} * exp(-({squares(c, f' + {w / 4} * y')}) / {w}^2)"
    y, weights = np.polynomial.hermite_e.hermegauss(30)

    def pf(t):
        peak = np.exp(-(((t - c)[:, :, None] + w / 4 * y) ** 2).sum(axis=1) / w**2)
        return ndtr(height * peak + 0.3 * t[:, :1] - 3.5) @ weights / weights.sum()

    return text, d, pf, [c]


def waves(rng):
    a, b, c = drawn(rng, 8, 40), drawn(rng, 0, 6), drawn(rng, -0.5, 0.5)
    text = XY + f"limit g = 4 + {c} * t[1] - x * (1 + 0.3 * sin({a} * t[1] + {b})) - t[1] * y"
    return text, 1, lambda t: ndtr(-(4 + c * t[:, 0]) / np.hypot(1 + 0.3 * np.sin(a * t[:, 0] + b), t[:, 0])), []


def stairs(rng):
    n, a = rng.integers(3, 9), drawn(rng, 0.5, 1.5)
    steps = " + ".join(f"(if {n} * t[1] >= {k + 0.5} then 1 else 0)" for k in range(n))
    text = XY + f"limit g = 3.5 + {a} * t[1] - x * (1 + 0.4 * ({steps}) / {n})"

    def pf(t):
        return ndtr(-(3.5 + a * t[:, 0]) / (1 + 0.4 * np.floor(n * t[:, 0] + 0.5) / n))

    return text, 1, pf, [[(k + 0.5) / n + e] for k in range(n) for e in (-1e-9, 1e-9)]


def crest(rng):
    """A kinked ridge across the axes, with its top inside the box."""
    a, c, k = drawn(rng, 0.4, 0.9), drawn(rng, 0.2, 0.8), drawn(rng, 2, 10)
    text = XY + f"limit g = 3 + {k} * abs(t[2] - {a} * t[1] - 0.05) - x * (1.2 - (t[1] - {c})^2) - 0.3 * t[2] * y"

    def pf(t):
        return ndtr(-(3 + k * abs(t[:, 1] - a * t[:, 0] - 0.05)) / np.hypot(1.2 - (t[:, 0] - c) ** 2, 0.3 * t[:, 1]))

    return text, 2, pf, [[s, a * s + 0.05] for s in np.linspace(0, 1, 1001)]


def two_hills(rng):
    d = int(rng.integers(2, 5))
    a, b, h = drawn(rng, 0.1, 0.9, d), drawn(rng, 0.1, 0.9, d), drawn(rng, 0.3, 0.7)
    text = XY + f"limit g = 4 - {h} * exp(-4 * ({squares(a)})) - y * 0.5 * t[1]"
    text += f" - x * (1 + 0.25 * exp(-30 * ({squares(b)})))"

    def pf(t):
        first, second = (np.exp(-k * ((t - c) ** 2).sum(axis=1)) for k, c in ((4, a), (30, b)))
        return ndtr(-(4 - h * first) / np.hypot(1 + 0.25 * second, 0.5 * t[:, 0]))

    return text, d, pf, [a, b]


def indicator(rng):
    """The margin is only ever 1 or -1."""
    d = int(rng.integers(1, 5))
    c = drawn(rng, 0.1, 0.9, d)
    inside = " and ".join(f"abs(v[{i}] - 1.5 * (t[{i}] - {m})) < 0.3" for i, m in enumerate(c, 1))
    text = f"random v[{d}] ~ Normal(0, 1)\nlimit g = if {inside} then -1 else 1"
    return text, d, lambda t: (ndtr(1.5 * (t - c) + 0.3) - ndtr(1.5 * (t - c) - 0.3)).prod(axis=1), [c]


def window(rng):
    """The best spread for hitting a window lies inside its interval."""
    c, w = drawn(rng, 0.8, 2.5), drawn(rng, 0.001, 0.05)
    text = f"random x ~ Normal(0.2 * t[2], 0.5 + 3 * t[1])\nlimit g = (x - {c})^2 - {w}^2"

    def pf(t):
        mean, std = 0.2 * t[:, 1], 0.5 + 3 * t[:, 0]
        return ndtr((mean - c + w) / std) - ndtr((mean - c - w) / std)

    return text, 2, pf, []


def wall(rng):
    """A thin ridge across the axes of up to four intervals, on a slope."""
    d = int(rng.integers(2, 5))
    c, w, top = drawn(rng, 0.2, 0.8), drawn(rng, 0.002, 0.02), drawn(rng, 0.3, 0.7, d)
    text = XY + f"limit g = 3.5 + 0.5 * ({squares(top)}) - x * (1 + 0.2 * t[1])"
    text += f" - exp(-((0.7 * t[1] + 0.3 * t[2] - {c} + {w / 4} * y) / {w})^2)"
    y, weights = np.polynomial.hermite_e.hermegauss(30)

    def pf(t):
        peak = np.exp(-(((0.7 * t[:, :1] + 0.3 * t[:, 1:2] - c) / w + y / 4) ** 2))
        bowl = 3.5 + 0.5 * ((t - top) ** 2).sum(axis=1, keepdims=True)
        return ndtr((peak - bowl) / (1 + 0.2 * t[:, :1])) @ weights / weights.sum()

    return text, d, pf, [[(c - 0.3 * s) / 0.7, s, *top[2:]] for s in np.linspace(0, 1, 201)]


def nearly_certain(rng):
    c, w = drawn(rng, 0.1, 0.9), drawn(rng, 0.002, 0.02)
    text = XY + f"limit g = x * (1 + 0.1 * t[1]) + 0.5 * t[1] * y - 3 + 2.5 / (1 + ((t[1] - {c}) / {w})^2)"

    def pf(t):
        return ndtr((3 - 2.5 / (1 + ((t[:, 0] - c) / w) ** 2)) / np.hypot(1 + 0.1 * t[:, 0], 0.5 * t[:, 0]))

    return text, 1, pf, [[c]]


SHAPES = [count, count_in_two, cliff, island, second_mode, blurred_peak, waves, stairs, crest, two_hills]
SHAPES += [indicator, window, wall, nearly_certain]


def true_bounds(d, pf, marks):
    """From a fine grid and the marked places, each polished on the closed form."""
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, int(2e4 ** (1 / d)))] * d), axis=-1).reshape(-1, d)
    marks = np.reshape(marks, (-1, d))
    bounds = []
    for sign in (1, -1):

        def value(t, sign=sign):
            return sign * np.log(np.maximum(pf(np.clip(np.atleast_2d(t), 0, 1)), 1e-300))

        starts = [own[row] for own in (grid, marks) for row in np.argsort(value(own))[:3]]
        least = min(optimize.minimize(lambda t: value(t)[0], t, method="Nelder-Mead").fun for t in starts)
        bounds.append(np.exp(sign * least))
    return np.where(np.array(bounds) < 1e-299, 0.0, bounds)


def solved(shape, seed, entangled=False, **options):
    """The result, and the true lower and upper pf."""
    text, d, pf, marks = shape(np.random.default_rng(seed))
    text = text.replace(XY, ENTANGLED) if entangled else text
    result = reldsl.loads(f"interval t[{d}] in [0, 1]\n{text}").analyze("g", seed=seed, **options)
    return result.sel(target="g"), true_bounds(d, pf, marks)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for seed in range(int(sys.argv[1]), int(sys.argv[1]) + int(sys.argv[2])):
        if sys.argv[3:] and SHAPES[seed % len(SHAPES)].__name__ not in sys.argv[3:]:
            continue
        began = time.process_time()
        result, truth = solved(shape := SHAPES[seed % len(SHAPES)], seed, entangled=seed // len(SHAPES) % 2)
        is_close = np.isclose(result.pf, truth, rtol=0.03, atol=0)
        is_covered = (result.pf_low * 0.999 <= truth) & (truth <= result.pf_high * 1.001)
        words = np.where(
            result.status != "ok", "doubted", np.where(is_close, np.where(is_covered, "ok", "out"), "WRONG")
        )
        print(seed, shape.__name__, *words, f"{time.process_time() - began:.1f} s", end=" ")
        print(*(f"{p:.4g}/{t:.4g}" for p, t in zip(result.pf.values, truth, strict=True)), end=" ")
        print(*result.message.values[result.status != "ok"], flush=True)
