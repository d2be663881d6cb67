"""Derivatives of the true index against differences of closed forms."""

import numpy as np
import pytest
from reference_cases import quietly
from scipy import integrate, special, stats

X, MANY = "random x ~ Normal(0, 1)", "random x[8] ~ Normal(0, 1)"


def behind_a_pole(k):
    def density(q):
        return stats.norm.pdf(q, 3) * stats.norm.sf(5 - k / q)

    return sum(integrate.quad(density, a, b, epsabs=1e-13)[0] for a, b in [(-5, 0), (0, 0.02), (0.02, 0.1), (0.1, 12)])


CASES = {
    "a thin band": (0.01, f"{X}\nlimit g = abs(x - 3) - k", lambda k: special.ndtr(k - 3) - special.ndtr(-k - 3)),
    "a count": (
        1.5,
        f"{MANY}\nlimit g fails when sum(if x > k then 1 else 0) >= 4",
        lambda k: stats.binom.sf(3, 8, special.ndtr(-k)),
    ),
    "a sphere": (6, f"{MANY}\nlimit g = k - sqrt(sum(x^2))", lambda k: stats.chi.sf(k, 8)),
    "nearly certain failure": (5, f"{MANY}\nlimit g = sqrt(sum(x^2)) - k", lambda k: stats.chi.cdf(k, 8)),
    "a pole": (0.1, f"{X}\nrandom q ~ Normal(3, 1)\nlimit g = 5 - x - k / q", behind_a_pole),
}


@pytest.mark.parametrize("name", CASES)
def test_the_slope_is_within_its_error(name):
    k, text, pf = CASES[name]
    truth = (special.ndtri(pf(k * 0.999)) - special.ndtri(pf(k * 1.001))) / (0.002 * k)
    result = quietly(f"const k = {k}\n{text}", sensitivities=True).sel(parameter="k")
    assert (result.status, result.dbeta_status) == ("ok", "ok")
    assert abs(result.dbeta - truth) <= 2 * result.dbeta_error + 1e-4 * abs(truth)


def test_a_threshold_on_a_whole_number_has_no_slope_to_trust():
    result = quietly(
        f"const k = 4\nconst unused = 1\n{MANY}\nlimit g fails when sum(if x > 1 then 1 else 0) >= k",
        sensitivities=True,
    )
    assert result.dbeta_status.sel(parameter=["k", "unused"]).values.tolist() == ["doubtful", "ok"]
    assert np.isnan(result.dbeta_error.sel(parameter="k"))
    assert "dbeta by k" in result.message.item()
