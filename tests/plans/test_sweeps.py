"""A swept point at which a formula has no value fails alone, and says why."""

import numpy as np
import pytest
from scipy import stats

import reldsl

BEAM = """
const b = 1
const s = 1
random x ~ Normal(0, s)
let y = x / b
limit g = 3 - y
require beta(g) >= 2
"""
DESIGN = f"{BEAM.replace('3 - y', 'd - y')}design d in [0, 50]\nminimize d"


def swept(call, *names, **options):
    with pytest.warns(reldsl.RelWarning, match=r"b = 0\.0.*divisor is zero"):
        return call(*names, **options)


@pytest.mark.parametrize("method", ["auto", "form"])
@pytest.mark.parametrize("count", [3, 41])
def test_a_zero_divisor_fails_its_own_point_and_is_named(method, count):
    values = np.linspace(0, 2, count)
    ds = swept(reldsl.loads(BEAM).analyze, "g", method=method, sweep={"b": values}).sel(target="g")
    assert ds.status.values.tolist() == ["failed"] + ["ok"] * (count - 1)
    np.testing.assert_allclose(ds.beta, [np.nan, *(3 * values[1:])], rtol=1e-6)
    assert "<string>:5:13" in ds.message[0].item()
    assert ds.verdict.values[[0, -1], 0].tolist() == ["unsure", "holds"]


def test_so_it_does_for_responses_optima_and_bounds():
    ds = swept(reldsl.loads(BEAM).propagate, "y", sweep={"b": [2, 0]})
    np.testing.assert_allclose(ds["std"].values.ravel(), [0.5, np.nan], rtol=1e-3)
    ds = swept(reldsl.loads(DESIGN).optimize, sweep={"b": [1, 0, 2]})
    np.testing.assert_allclose(ds.objective, [2, np.nan, 1], rtol=1e-3)
    ds = swept(reldsl.loads(BEAM.replace("const s = 1", "interval s in [1, 2]")).analyze, sweep={"b": [0, 1]})
    np.testing.assert_allclose(ds.pf.values.ravel(), [np.nan, np.nan, *stats.norm.sf([3, 1.5])], rtol=1e-6)


def test_any_undefined_value_fails_alone_in_a_grid():
    with pytest.warns(reldsl.RelWarning, match="no defined value"):
        ds = reldsl.loads(BEAM.replace("(0, s)", "(0, sqrt(s))")).analyze("g", sweep={"b": [1, 2], "s": [-1, 1]})
    np.testing.assert_allclose(ds.beta.sel(target="g"), [[np.nan, 3], [np.nan, 6]], rtol=1e-6)


def test_a_refused_value_is_an_error_before_any_point_is_run():
    told = []
    with pytest.raises(reldsl.ModelError, match="std must be above zero, but is -1"):
        reldsl.loads(BEAM).analyze("g", sweep={"s": [1, -1]}, progress=lambda *news: told.append(news))
    assert not told


def test_a_sweep_with_no_valid_point_is_an_error():
    with pytest.raises(reldsl.ModelError, match="divisor is zero"):
        reldsl.loads(BEAM).analyze("g", sweep={"b": [0]})
