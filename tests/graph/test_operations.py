"""Holds every record in the table of operations against finite differences and sampled values.

A new record is tested here as soon as it exists, on its own `example`.
"""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reldsl.graph import OPERATIONS, apply, matmul, reduce, reshape, source, take
from reldsl.graph.derivatives import gradients
from reldsl.graph.monotonicity import SlopeRanges, trends
from reldsl.graph.node import CONSTANT, INPUT
from reldsl.graph.operation import NOT_POLYNOMIAL, Cases, Extreme
from reldsl.graph.ops.elementwise import Elementwise
from reldsl.graph.program import Program
from reldsl.graph.ranges import RangeProgram
from reldsl.graph.rewrite import elements_in_use, ordered
from reldsl.graph.structure import ENTANGLED, SeparableTerms, dependences, incidence

X = source("x", 12, random=True)
A, B, C = (take(X, np.arange(first, first + 4)) for first in (0, 4, 8))
RECORDS = [record for record in OPERATIONS.values() if record not in (CONSTANT, INPUT)]
STEPS = 400


class Squares:
    """A solver with two outputs: the sum of its inputs' squares, and its first input."""

    def values(self, points):
        return np.column_stack([(points**2).sum(axis=1), points[:, 0]])

    def jacobians(self, points):
        return np.stack([2 * points, np.eye(1, 4).repeat(len(points), axis=0)], axis=1)


def run(nodes, x, **more):
    blocks = Program(nodes).run({"x": x, "response": Squares(), **more})
    return [np.broadcast_to(block, (len(block), x.shape[1])) for block in blocks]


def segment(seed):
    """(12, STEPS + 1) points on a line: near 0.5, where every function is defined, or anywhere within about 3."""
    rng = np.random.default_rng(seed)
    centre, spread = (0.5, 0.15) if seed % 2 else (0.0, 1.5)
    start, end = centre + spread * rng.standard_normal((2, 12, 1))
    return start + (end - start) * np.linspace(0, 1, STEPS + 1)


def clear_of_breaks(output, x):
    """(STEPS,) the steps of a segment that keep away from all that the records declare; None if one does not say."""
    breaks = [node.op.breaks(node) for node in ordered([output]) if node.args and node.random]
    if None in breaks:
        return None
    clear = np.ones(STEPS, dtype=bool)
    for at in run([at for each in breaks for kind in each for at in kind], x):
        # Further from zero than 20 steps at the pace of its neighbourhood would go.
        pace = np.abs(np.diff(at))
        pace = np.maximum.reduce([pace, np.roll(pace, 1, axis=1), np.roll(pace, -1, axis=1)])
        clear &= (np.minimum(np.abs(at[:, 1:]), np.abs(at[:, :-1])) > 20 * pace).all(axis=0)
    return clear


def assert_derivative(output, x):
    """Between declared breaks, Simpson's rule on the derivative gives each step's change. So none is left out."""
    clear, step = clear_of_breaks(output, x), x[:, 1:2] - x[:, :1]
    slope = gradients(output, [X], source("row", output.size) if output.rows > 1 else 1.0)[0]
    (values,) = run([output], x)
    for row in range(output.rows):
        weights = np.eye(output.rows)[:, [row]]
        ends, middles = ((run([slope], at, row=weights)[0] * step).sum(axis=0) for at in (x, x[:, 1:] - step / 2))
        change, simpson = np.diff(values[row]), (ends[1:] + 4 * middles + ends[:-1]) / 6
        agrees = np.abs(change - simpson) <= 1e-4 * np.abs(change) + 1e-9 * (1 + np.abs(values[row, 1:]))
        # Where a domain ends, the slope may grow without bound.
        inside = np.convolve(~np.isfinite(values[row] + ends), np.ones(21), "same")[1:] == 0
        inside[[*range(10), *range(-10, 0)]] = False
        if clear is not None:
            assert agrees[clear & inside].all()
        elif inside.any():
            assert agrees[inside].mean() > 0.9


def assert_range(output, x):
    """Boxes of many widths, some unbounded, each holding a stretch of the segment."""
    (values,), program = run([output], x), RangeProgram([output])
    for stretch in (slice(0, 2), slice(100, 140), slice(None)):
        lower, upper = x[:, stretch].min(axis=1, keepdims=True), x[:, stretch].max(axis=1, keepdims=True)
        for box in (lower, upper), (lower - np.inf, upper), (lower, upper + np.inf):
            ((low, high),), inside = program.run({"x": box}), values[:, stretch]
            slack = 1e-12 * (1 + np.abs(inside))
            assert (np.isnan(low) == np.isnan(high)).all()
            assert (np.isnan(low) | ((low - slack <= inside) & (inside <= high + slack))).all()


def assert_structure(output, x):
    found, (values,) = dependences(output, X), run([output], x)
    for row, (degree, owner) in enumerate(zip(found[output].degree, found[output].owner, strict=True)):
        if degree < NOT_POLYNOMIAL:
            assert np.allclose(np.diff(values[row, ::50], degree + 1), 0, atol=1e-9)
        if owner != ENTANGLED:
            terms = SeparableTerms(output, row, X, found, {})
            total = terms.constant + sum(terms(x[i, ::50])[i] for i in range(12))
            np.testing.assert_allclose(total, values[row, ::50], atol=1e-9)
    read = incidence(output, X)
    for variable in range(12):
        (moved,) = run([output], x + 0.1 * np.eye(12)[:, [variable]])
        np.testing.assert_array_equal(moved[~read[:, variable]], values[~read[:, variable]])
        if not elements_in_use([output])[X][variable]:
            np.testing.assert_array_equal(moved, values)


def assert_zeros(node, seed):
    """On whole numbers, where exact zeros are common."""
    x = np.random.default_rng(seed).integers(-1, 2, (12, 200)).astype(float)
    value, *needed = run([node, *node.op.zeros(node)], x)
    assert ((value == 0).any(axis=0) <= np.any([(each == 0).any(axis=0) for each in needed], axis=0)).all()


def assert_branches(node, x):
    branches = node.op.branches(node)
    if isinstance(branches, Cases):
        test, if_positive, otherwise = run(branches[:3], x)
        chosen = np.where(test >= 0 if branches.zero_is_positive else test > 0, if_positive, otherwise)
    elif isinstance(branches, Extreme):
        candidates = run(branches.candidates, x)
        chosen = (np.min if branches.is_least else np.max)(candidates if len(candidates) > 1 else candidates[0], axis=0)
    else:
        (chosen,) = run([branches], x)
    np.testing.assert_array_equal(chosen.reshape(node.rows, -1), run([node], x)[0])


def assert_record(record, seed):
    output, x = record.example(A, B, C), segment(seed)
    uses = [node for node in ordered([output]) if node.op is record]
    assert uses, "the example must use the operation"
    with np.errstate(all="ignore"):
        assert_derivative(output, x)
        assert_range(output, x)
        assert_structure(output, x)
    for node in uses:
        if record.has_branches:
            assert_branches(node, x)
        if record.zeros(node) is not None:
            assert_zeros(node, seed)


@pytest.mark.parametrize("record", RECORDS, ids=lambda record: record.name)
@settings(max_examples=5, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10_000))
def test_every_rule_of_a_record_holds(record, seed):
    assert_record(record, 2 * seed)
    assert_record(record, 2 * seed + 1)
    assert pickle.loads(pickle.dumps(record)) is record


@pytest.fixture
def new_record():
    def make(value, **rules):
        OPERATIONS.pop("trial", None)
        return Elementwise("trial", value, **rules)

    yield make
    del OPERATIONS["trial"]


@pytest.mark.parametrize(
    ("value", "rules"),
    [
        (np.sin, {"slopes": [lambda y, a: apply("sin", a)]}),
        (np.sin, {"enclosure": lambda sin, a: (sin(a[0]), sin(a[1]))}),
        (np.sin, {"polynomial": lambda a: 2 * a}),
        (np.floor, {"slopes": [lambda y, a: 0.0], "smoothness": OPERATIONS["exp"].smoothness}),
        (np.abs, {"slopes": OPERATIONS["abs"].slopes, "smoothness": OPERATIONS["exp"].smoothness}),
        (np.reciprocal, {"slopes": [lambda y, a: -(y**2)], "smoothness": OPERATIONS["exp"].smoothness}),
        (np.log, {"zero_with": lambda a: [a]}),
    ],
    ids=["derivative", "range", "degree", "jump", "kink", "pole", "zero"],
)
def test_a_wrong_rule_is_caught(new_record, value, rules):
    with pytest.raises(AssertionError):
        for seed in range(8):
            assert_record(new_record(value, **rules), seed)


def test_a_missing_rule_means_unknown(new_record):
    new_record(lambda a: 2 * a)
    y, x = reduce("sum", apply("trial", A)), np.ones((12, 1))
    assert np.isnan(run(gradients(y, [X]), x)[0][:4]).all()
    assert np.isnan(RangeProgram([y]).run({"x": (x, x + 1)})[0]).all()
    assert (dependences(y, X)[y].degree == NOT_POLYNOMIAL).all()


def test_a_slope_of_one_sign_proves_nothing_until_the_record_rules_out_jumps(new_record):
    rules = {"slopes": [lambda y, a: 1.0], "enclosure": lambda _, a: (0 * a[0], 0 * a[0] + 1)}
    new_record(lambda a: a % 1, **rules)
    y, box = reduce("sum", apply("trial", A)), {"x": (np.zeros((12, 1)), np.full((12, 1), 3.0))}
    assert not trends(y, X, box)[:4].any()
    assert not SlopeRanges(y, X).trends(box)[:4].any()


def test_a_random_matrix_times_a_random_vector_is_no_plane():
    y = matmul(reshape(A, (2, 2)), take(B, np.arange(2)))
    found = dependences(y, X)[y]
    assert (y.shape, found.degree.tolist(), found.owner.tolist()) == ((2,), [2, 2], [ENTANGLED] * 2)


@pytest.mark.parametrize(("left", "right"), [((2, 3), (3,)), ((3,), (3, 2)), ((2, 3), (3, 2)), ((4,), (4,))])
def test_matrix_products_have_numpys_shapes_and_values(left, right):
    a = np.arange(np.prod(left)).reshape(left)
    b = 6 + np.arange(np.prod(right)).reshape(right)
    y, x = matmul(take(X, a), take(X, b)), segment(0)[:, :3]
    assert y.shape == (a @ b).shape == (y * 2).shape
    np.testing.assert_allclose(run([y], x)[0].T, [np.ravel(point[a] @ point[b]) for point in x.T])
    assert gradients(reduce("sum", y), [y.args[0]])[0].shape == left
