import itertools
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import reldsl

pytestmark = pytest.mark.filterwarnings("ignore::reldsl.RelWarning")
FORM = {"method": "form", "check": False}
PLOTS = "plot importances limit_surface convergence bounds membership distribution fragility history".split()  # noqa: SIM905
UNDEFINED = "random x[2] ~ Normal(0, 1)\nlimit g = sqrt(x[1] - 100) + x[2]"
DESIGN = (
    "design d: m in [1, 9] start 8\nrandom x: m ~ Normal(d, 1)\nlimit g = x - 2 [m]\nminimize d\nrequire beta(g) >= 3"
)


def lines(ax):
    return {line.get_label().strip(): line for line in ax.lines}


def legend(ax):
    return [text.get_text().strip() for text in ax.get_legend().get_texts()]


def test_importances_are_the_shares_of_the_variance(margin, ax):
    assert margin.analyze(**FORM).sel(target="g").rel.plot(ax=ax) is ax
    assert [label.get_text() for label in ax.get_yticklabels()] == ["S", "R"]
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([64, 36])
    assert ax.get_title() == "Importances: g"


def test_many_small_importances_share_a_bar(ax):
    reldsl.loads("random x[50] ~ Normal(0, 1)\nlimit g = 20 - sum(x)").analyze(**FORM).rel.importances(ax=ax)
    assert ax.get_yticklabels()[-1].get_text() == "40 others"
    assert ax.patches[-1].get_width() == pytest.approx(80)


def test_a_fragility_curve_has_its_units_requirement_and_beta_scale(margin, ax):
    margin.analyze("g", sweep={"P": [7, 4, 5, 6]}, **FORM).rel.plot(ax=ax)
    assert ax.lines[0].get_xydata() == pytest.approx(np.column_stack([[4, 5, 6, 7], stats.norm.sf([5, 4, 3, 2])]))
    assert lines(ax)["required"].get_ydata()[0] == pytest.approx(stats.norm.sf(3))
    assert (ax.get_xlabel(), ax.get_yscale()) == ("P [kN]", "log")
    ax.figure.draw_without_rendering()
    ticks = ax.child_axes[0].get_yticklabels()
    assert len(ticks) > 2
    assert [tick.get_position()[1] for tick in ticks] == pytest.approx(
        [stats.norm.sf(float(tick.get_text())) for tick in ticks]
    )


def test_zeros_and_doubts_are_marked_on_a_curve(margin, ax):
    margin.analyze("g", method="monte_carlo", samples=1000, sweep={"P": [1, 6.5, 7.5]}).rel.fragility(ax=ax)
    assert list(lines(ax)["pf = 0"].get_xdata()) == [1]
    assert list(lines(ax)["warning"].get_xdata()) == [6.5]
    assert "partly warning" in ax.get_title()


def test_convergence_ends_at_the_result(margin, ax):
    ds = margin.with_values(P=7).analyze("g", method="monte_carlo", rtol=0.02).sel(target="g")
    ds.rel.convergence(ax=ax)
    assert list(ax.lines[0].get_ydata()) == list(ds.history_pf.values)
    assert tuple(lines(ax)["monte_carlo"].get_xydata()[0]) == (ds.calls.item(), ds.pf.item())


def test_the_distribution_is_the_density_of_the_response(margin, ax):
    margin.propagate("reserve").rel.plot(ax=ax)
    at, density = ax.lines[0].get_data()
    assert density == pytest.approx(stats.norm.pdf(at, 5), abs=0.01)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("reserve [kN]", "probability density [per kN]")
    marked = [line.get_xdata()[0] for line in ax.lines[1:]]
    assert marked == pytest.approx(stats.norm.ppf([0.5, 0.05, 0.95], 5), abs=0.01)


def test_membership_goes_up_the_lower_bounds_and_down_the_upper(margin_text, ax):
    model = reldsl.loads(margin_text.replace("const P: kN = 4", "fuzzy P: kN ~ Triangular(4, 5, 7)"))
    model.analyze("g", levels=[0, 0.5, 1], **FORM).rel.plot(ax=ax)
    pf, levels = ax.lines[0].get_data()
    assert list(levels) == [0, 0.5, 1, 1, 0.5, 0]
    assert pf == pytest.approx(stats.norm.sf([5, 4.5, 4, 4, 3, 2]))


def test_bounds_span_the_interval(margin_text, ax):
    model = reldsl.loads(margin_text.replace("const P: kN = 4", "interval P: kN in [4, 7]"))
    model.analyze("g", **FORM).rel.plot(ax=ax)
    assert ax.lines[0].get_xdata() == pytest.approx(stats.norm.sf([5, 2]))


def test_a_probability_box_lies_between_its_extreme_distributions(ax):
    reldsl.loads("interval m in [1, 3]\nrandom x ~ Normal(m, 1)").propagate("x", samples=2**14).rel.plot(ax=ax)
    for line, mean in zip(ax.lines, (1, 3), strict=True):
        assert stats.norm.cdf(line.get_xdata(), mean) == pytest.approx(line.get_ydata(), abs=0.005)


def test_the_history_runs_from_the_start_to_the_optimum(ax):
    reldsl.loads(DESIGN).optimize(method="deterministic").rel.plot(ax=ax)
    assert ax.lines[0].get_ydata()[[0, -1]] == pytest.approx([8, 2], abs=1e-4)
    assert ax.get_ylabel() == "objective [m]"


def test_a_result_with_nothing_to_draw_says_why(ax):
    failed = reldsl.loads(UNDEFINED).analyze(method="form")
    failed.rel.plot(ax=ax)
    assert "(failed)" in ax.get_title()
    assert failed.message.item()[:20] in " ".join(ax.texts[0].get_text().split())
    safe = reldsl.loads("random R ~ Uniform(5, 6)\nrandom S ~ Uniform(1, 4)\nlimit g = R - S").analyze()
    assert safe.rel.plot(ax=Figure().subplots()).texts[0].get_text().startswith("pf = 0")


def test_of_many_targets_the_required_and_the_likeliest_are_drawn(ax):
    model = reldsl.loads("random x ~ Normal(0, 1)\nlimit g = linspace(5, 1, 20) - x\nrequire beta(g[2]) >= 3")
    model.analyze(**FORM).rel.bounds(ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == [f"g[{row}]" for row in (2, *range(6, 21))]
    assert "16 of 20 shown" in ax.get_title()


def test_names_and_messages_stay_text(ax):
    ds = reldsl.loads("random x ~ Normal(0, 1)\nlimit _g = 3 - x\nlimit h = 4 - x").analyze(**FORM)
    assert legend(ds.rel.importances(ax=ax)) == ["_g", "h"]
    # As a formula, this would not parse.
    broken = ds.assign(pf=ds.pf * np.nan, message=("target", [r"$\frac{$ of file $x$"] * 2))
    broken.rel.bounds(ax=Figure().subplots()).figure.draw_without_rendering()


@pytest.mark.parametrize(
    ("plot", "hint"), [("fragility", "needs a sweep"), ("membership", "fuzzy"), ("history", "result of optimize")]
)
def test_a_plot_that_does_not_apply_names_what_it_needs(margin, plot, hint):
    with pytest.raises(reldsl.AnalysisError, match=hint):
        getattr(margin.analyze(**FORM).rel, plot)()


def test_other_datasets_and_roots_of_trees_are_refused(margin, margin_text, ax):
    with pytest.raises(reldsl.AnalysisError, match="not a whole reldsl result"):
        xr.Dataset({"pf": 0.1}).rel.plot()
    assert margin.run(method="form").rel.plot(ax=ax) is ax
    tree = reldsl.loads(margin_text + "analysis a = form(g)\nanalysis b = form(h)").run()
    with pytest.raises(reldsl.AnalysisError, match=r"tree\['a'\]"):
        tree.rel.plot()
    with pytest.raises(reldsl.AnalysisError, match="open_result"):
        tree.to_dataset().rel.plot()


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning", "ignore::reldsl.RelWarning")
def test_every_plot_of_every_selection_draws_or_refuses(margin, margin_text):
    fuzzy = reldsl.loads(margin_text.replace("const P: kN = 4", "fuzzy P: kN ~ Triangular(4, 5, 7)"))
    results = [
        margin.analyze(sweep={"P": [4, 5]}, **FORM),
        reldsl.loads(UNDEFINED).analyze(method="form"),
        margin.propagate(["reserve", "P"], samples=256),
        fuzzy.analyze(levels=[0, 1], **FORM),
        reldsl.loads(DESIGN).optimize(method="deterministic"),
    ]
    for ds in results:
        places = [{dim: -1} for dim in ds.status.dims] + [dict.fromkeys(ds.dims, 0)]
        for place, plot in itertools.product(places, PLOTS):
            ax = Figure().subplots()
            try:
                assert getattr(ds.isel(place).rel, plot)(ax=ax).get_title()
            except reldsl.AnalysisError:
                assert plot != "plot"
                assert not ax.has_data()


@pytest.mark.parametrize(
    "script",
    [
        "import sys, reldsl; assert 'numpy' not in sys.modules; import xarray; xarray.open_dataset('g.nc').rel.plot",
        "import sys, xarray, reldsl; xarray.Dataset.rel; assert 'matplotlib' not in sys.modules",
    ],
)
def test_importing_reldsl_before_or_after_xarray_adds_the_accessor(margin, tmp_path, script):
    margin.analyze("g", **FORM).to_netcdf(tmp_path / "g.nc")
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
