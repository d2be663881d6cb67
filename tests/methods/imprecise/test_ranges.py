"""`propagate` over interval and fuzzy variables."""

import numpy as np
import pytest
from scipy.special import ndtri

import reldsl


def propagated(text, names="r", **options):
    result = reldsl.loads(text).propagate(names, **options)
    assert (result.status == "ok").all(), result.message.values
    return result.sel(response=names)


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        ("interval a in [1, 4]\ninterval b in [-1, 1]\nlet r = a^2 + b^2 - 4*a + 4", [0, 5]),
        ("interval a[20] in [1, 4]\nlet r = sum(a^2 - 4*a)", [-80, 0]),
        ("interval a in [0, 1]\ninterval b in [0, 1]\nlet r = a * b * (1 - a - b)", [-1, 1 / 27]),
        ("interval a in [0, 1]\nlet r = exp(-1e10 * (a - 0.3137)^2)", [0, 1]),
        ("interval a in [0, 2]\nlet r = if a < 1 then a else a - 3", [-2, 1]),
    ],
)
def test_exact_ranges(text, ends):
    np.testing.assert_allclose(propagated(text).value, ends, atol=1e-5)


def test_a_membership_function():
    text = "fuzzy a ~ Triangular(1, 3, 4)\nfuzzy b ~ Triangular(-1, 0, 1)\nlet r = (a - 2)^2 + b^2"
    np.testing.assert_allclose(propagated(text, levels=[0, 0.75]).value, [[0, 5], [0.25, 1.625]], atol=1e-9)


def test_a_pole_is_a_warning():
    with pytest.warns(reldsl.RelWarning):
        assert (reldsl.loads("interval a in [-1, 2]\nlet r = 1 / a").propagate("r").status != "ok").all()


def test_statistics_beside_a_plain_range():
    text = "interval m in [9, 11]\ninterval s in [1, 2]\nrandom r ~ Normal(m, s)\nlet twice = 2 * m"
    both = propagated(text, ["r", "twice"])
    result, z = both.sel(response="r"), ndtri(0.05)
    np.testing.assert_allclose(both.value.sel(response="twice"), [18, 22])
    np.testing.assert_allclose([result["mean"], result["std"]], [[9, 11], [1, 2]], rtol=2e-3)
    np.testing.assert_allclose(result["quantile"].sel(probability=0.05), [9 + 2 * z, 11 + z], rtol=2e-3)
