"""Optima that were computed independently of this package."""

import json
from pathlib import Path

import numpy as np
import pytest

import reldsl

CASES = Path(__file__).parents[2] / "cases" / "design"
EXPECTED = json.loads((CASES / "expected.json").read_text(encoding="utf-8"))
LISTED = [
    (name, kind, method)
    for name, case in EXPECTED.items()
    for kind, methods in case["methods"].items()
    for method in methods
    if method != "eod"
]
FORM_OPTIMUM = [3.4391, 3.2866]


def load(name):
    return reldsl.load(CASES / f"{name}.rel")


@pytest.mark.parametrize(("name", "kind", "method"), LISTED)
def test_each_method_reaches_its_kind_of_optimum(name, kind, method):
    result = load(name).optimize(method=method, verify=method == "auto")
    assert result.status.item() == "ok"
    assert float(result.objective) == pytest.approx(EXPECTED[name][kind]["objective"], rel=0.002)
    if method == "auto":
        assert (result.verdict == "holds").all()
        for target, beta in EXPECTED[name]["targets"].items():
            assert float(result.verified_beta.sel(target=target)) >= beta - 0.01


@pytest.mark.parametrize(
    ("method", "options", "optimum", "within"),
    [
        *((method, {}, FORM_OPTIMUM, 1e-4) for method in ("ria", "pma", "sora", "sla")),
        ("slp", {"formula": "form"}, FORM_OPTIMUM, 1e-4),
        ("slp", {"formula": "cornell_moments"}, [3.4538, 3.2750], 2e-4),
        ("rds", {}, [3.4406, 3.2800], 1e-4),
        # The reference stops after one refit, and this refits until the design rests.
        ("rssl", {}, [3.4551, 3.2754], 1e-3),
    ],
)
def test_the_two_variable_benchmark(method, options, optimum, within):
    result = load("youn_choi").optimize(method=method, verify=False, **options)
    np.testing.assert_allclose(result.optimum, optimum, atol=within)
    np.testing.assert_allclose(result.beta[:2], 3, atol=1e-3)


def test_a_first_order_optimum_shows_its_true_indices_and_misses_its_requirement():
    result = load("youn_choi").optimize(method="sora")
    np.testing.assert_allclose(result.verified_beta[:2], [2.9711, 3.0536], atol=0.006)
    assert result.status.item() == "ok"
    assert list(result.verdict.values) == ["fails", "holds", "holds"]
    assert result.sizes["iteration"] <= 6


def test_the_closed_form_leaves_the_first_limit_short():
    result = load("youn_choi").optimize(method="rssl", formula="mansour_olsson")
    assert float(result.verified_beta[0]) == pytest.approx(2.92, abs=0.015)


def test_a_first_order_optimum_that_fails_twice_as_often_is_a_warning():
    with pytest.warns(reldsl.RelWarning, match=r"pelvis fails 2\.2\d* times as often"):
        result = load("side_impact").optimize(method="pma")
    assert result.status.item() == "warning"
