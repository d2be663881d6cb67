from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import reldsl
from reldsl.report.tables import tables_of
from reldsl.results.dataset import frame_of

pytestmark = pytest.mark.filterwarnings("ignore::reldsl.RelWarning")
FORM = {"method": "form", "check": False}
# Var(a + b) = 3 and Var(k c) = k^2.
PAIR = """
const k = 1
random a ~ Normal(0, 1)
random c ~ Normal(0, 1)
random b ~ Normal(0, 1)
correlate a, b = 0.5
limit g = 6 - a - b - k * c
limit only_b = 6 - b - 2 * c
limit only_c = 3 - c
limit never = 1 + c^2
"""


def field(n, correlation="exp(-4 * abs(i - j) / {n})"):
    return f"""
    random su[{n}] ~ Normal(50, 15)
    correlate su = [[{correlation.format(n=n)} for j in 1..{n}] for i in 1..{n}]
    random q ~ Normal(120, 18)
    limit g = 5 * sum(su) / {n} - q
    """


def shares(ds):
    return dict(zip(ds.group.values, ds.group_importance.values, strict=True))


def printed(ds, title):
    table = next(table for table in tables_of(frame_of(ds)) if table.title.startswith(title))
    return {row[0]: dict(zip(table.header, row, strict=True)) for row in table.rows}


def bars(ds, *by):
    ax = ds.rel.importances(*by, ax=Figure().subplots())
    return {label.get_text(): bar.get_width() for label, bar in zip(ax.get_yticklabels(), ax.patches, strict=True)}


def as_released(ds):
    old = ds.drop_vars(["group_importance", "group", "own_alpha"])
    old.attrs = {name: value for name, value in ds.attrs.items() if name != "correlated_groups"}
    return old


@pytest.mark.parametrize("n", [5, 40])
def test_a_load_beside_a_field_has_its_share_of_the_variance(n):
    ds, at = reldsl.loads(field(n)).analyze(**FORM), np.arange(n)
    load = 18**2 / (18**2 + 75**2 * np.exp(-4 * abs(at[:, None] - at) / n).mean())
    assert shares(ds.sel(target="g")) == pytest.approx({"su": 1 - load, "q": load})
    for result in ds, as_released(ds):
        assert [table.title for table in tables_of(frame_of(result))][1:] == ["Importances of g", "Design point of g"]
        assert printed(result, "Importances")["q"]["importance"] == f"{100 * load:.1f} %"
        assert printed(result, "Design point")["q"]["importance"] == f"{100 * load:.1f} %"
        assert {row["importance"] for name, row in printed(result, "Design point").items() if name != "q"} == {"-"}
        assert bars(result) == bars(result, "variable") == pytest.approx({"su": 100 - 100 * load, "q": 100 * load})
    assert bars(ds.sel(variable=["su[2]", "q"])) == pytest.approx(bars(ds))


def test_the_limit_surface_of_a_field_shows_its_leading_element_and_the_load(ax):
    reldsl.loads(field(41)).analyze(**FORM).rel.limit_surface(ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("su[21]", "q")


def test_a_singular_correlation_prints_only_what_the_design_point_determines():
    ds = reldsl.loads(field(4, "1")).analyze(**FORM)
    rows = printed(ds, "Design point")
    assert [(rows[f"su[{i}]"]["importance"], rows[f"su[{i}]"]["alpha"]) for i in range(1, 5)] == [
        ("-", f"{-75 / np.hypot(75, 18):.3f}")
    ] * 4


def test_every_target_has_the_same_labels_whatever_it_reads():
    ds = reldsl.loads(PAIR).analyze(**FORM)
    assert ds.group_importance.dims == ("target", "group")
    assert ds.group.values.tolist() == ["a,b", "c"]
    np.testing.assert_allclose(ds.group_importance, [[0.75, 0.25], [0.2, 0.8], [0, 1], [np.nan] * 2], atol=1e-9)
    assert shares(reldsl.loads(PAIR).analyze("only_b", **FORM).isel(target=0)) == pytest.approx({"a,b": 0.2, "c": 0.8})


@pytest.mark.parametrize("count", [2, 30])
def test_groups_follow_a_sweep(count):
    k = np.linspace(1, 3, count)
    ds = reldsl.loads(PAIR).analyze(["g", "only_c"], sweep={"k": k}, **FORM)
    assert ds.group_importance.sel(target="g", group="a,b").values == pytest.approx(3 / (3 + k**2))


def test_groups_follow_bounds_and_are_stored(tmp_path):
    ds = reldsl.loads(PAIR.replace("const k = 1", "interval k in [1, 3]")).analyze(["g", "only_c"], **FORM)
    ds.to_netcdf(tmp_path / "r.nc")
    stored = reldsl.open_result(tmp_path / "r.nc").sel(target="g")
    assert stored.group_importance.sel(group="a,b").values == pytest.approx([3 / 4, 3 / 12])
    assert bars(stored.sel(bound="upper")) == pytest.approx({"a,b": 25, "c": 75})


def test_conditional_distributions_tie_through_formulas_and_correlations():
    ds = reldsl.loads("""
        const one = 1
        random m ~ Normal(0, 1)
        random twin ~ Normal(0, 1)
        correlate m, twin = 0.3
        let centre = 2 * m
        random x[2] ~ Normal(mean=centre, std=one)
        random y ~ Normal(mean=0, std=one)
        limit g fails with probability Phi(sum(x) + y - 12)
    """).analyze(**FORM)
    assert shares(ds.isel(target=0)) == pytest.approx({"m,twin,x": 18 / 20, "y": 1 / 20, "g.chance": 1 / 20})


def test_independent_elements_keep_their_own_importance():
    ds = reldsl.loads(
        "random x[2] ~ Normal(0, 1)\nrandom y ~ Normal(0, 2)\nlimit g = 9 - x[1] - 2 * x[2] - y"
    ).analyze()
    assert bars(ds) == pytest.approx({"x": 500 / 9, "y": 400 / 9})
    assert bars(ds, "variable") == pytest.approx({"x[1]": 100 / 9, "x[2]": 400 / 9, "y": 400 / 9})
    assert printed(ds, "Design point")["x[1]"]["importance"] == "11.1 %"
    with pytest.raises(reldsl.AnalysisError, match="'group' or 'variable'"):
        bars(ds, "groups")


def test_an_old_result_whose_model_no_longer_loads_shows_no_share_of_a_variable():
    old = as_released(reldsl.loads(PAIR).analyze("g", **FORM)).assign_attrs(model_text="limit g = unknown")
    assert bars(old) == pytest.approx({"a,c,b": 100})
    assert not {"importance", "alpha"} & set(printed(old, "Design point")["a"])


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.permutations("abc"), st.floats(-0.9, 0.9), st.lists(st.sampled_from([-3, -1, 0.2, 2]), min_size=3, max_size=3)
)
def test_the_printed_alpha_is_the_correlation_with_the_load_effect_in_any_order(order, rho, slopes):
    declared = "".join(f"random {name} ~ Normal(0, 1)\n" for name in order)
    effect = " + ".join(f"({slope}) * {name}" for slope, name in zip(slopes, "abc", strict=True))
    ds = reldsl.loads(f"{declared}correlate a, b = {rho!r}\nlimit g = 3 - ({effect})").analyze(**FORM)
    covariances = np.array([[1, rho, 0], [rho, 1, 0], [0, 0, 1]]) @ slopes
    rows = printed(ds, "Design point")
    expected = covariances / np.sqrt(covariances @ slopes)
    assert [float(rows[name]["alpha"]) for name in "abc"] == pytest.approx(expected, abs=5.1e-4)
    assert ds.u_star.values == pytest.approx(ds.distance.item() * ds.alpha.values)


def test_a_file_stored_by_the_first_release_prints_and_plots(ax):
    ds = reldsl.open_result(Path(__file__).parents[1] / "results" / "result_format_1.nc")["analyze"].to_dataset()
    assert "group_importance" not in ds
    assert all(table.rows for table in tables_of(frame_of(ds)))
    assert ds.rel.importances(ax=ax).patches
