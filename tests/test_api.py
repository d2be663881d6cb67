"""The Python interface and its datasets."""

import hashlib
import json
import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import xarray as xr
from reference_cases import load_case, quietly
from scipy import special, stats

import reldsl

BEAM = """
    const P: kN = 5
    design d in [0.5, 2] start 1
    random R: kN ~ Normal(10, 1)
    random S: N ~ Normal(mean=P, std=2000)
    random T[2] ~ LogNormal(mean=1, cov=0.1)
    let spare: kN = d * R - S
    limit g = spare
    limit heat = 1.4 - T
    system all = series(g, heat)
"""
STORED = Path(__file__).parent / "results" / "result_format_1.nc"


@pytest.fixture(scope="module")
def beam():
    return reldsl.loads(BEAM)


def beta_of(load, d=1.0):
    return (10 * d - np.asarray(load)) / np.hypot(d, 2)


def test_every_limit_and_system_is_analysed_under_shared_names(beam):
    ds = beam.analyze()
    assert ds.target.values.tolist() == beam.targets == ["g", "heat[1]", "heat[2]", "all"]
    assert ds.variable.values.tolist() == ["R", "S", "T[1]", "T[2]"]
    assert {ds[name].dims for name in ("pf", "beta", "pf_low", "pf_high", "method", "status", "message", "calls")} == {
        ("target",)
    }
    assert {ds[name].dims for name in ("design_point", "u_star", "alpha", "importance")} == {("target", "variable")}
    np.testing.assert_allclose(ds.beta, -special.ndtri(ds.pf))
    np.testing.assert_allclose(ds.design_point.sel(target="g"), [9, 9000, 1.01**-0.5, 1.01**-0.5])
    assert json.loads(ds.attrs["units"]) == {"R": "kN", "S": "N"}
    assert (ds.attrs["model_text"], ds.attrs["model_sha256"]) == (BEAM, hashlib.sha256(BEAM.encode()).hexdigest())


def test_a_target_has_the_same_numbers_alone_and_among_others(beam):
    options = {"method": "monte_carlo", "samples": 50_000}
    assert beam.analyze(**options).pf.sel(target="g") == beam.analyze("g", **options).pf.item()


def test_the_graph_runs_from_what_is_used_to_its_user(beam):
    assert set(beam.graph.edges) >= {("P", "S"), ("S", "spare"), ("spare", "g"), ("g", "all")}
    assert nx.ancestors(beam.graph, "heat") == {"T"}
    beam.graph.clear()
    assert len(beam.graph) == 9


def test_with_values_gives_a_new_model(beam):
    assert float(quietly(beam.with_values(P=4, d=1.5)).beta) == pytest.approx(beta_of(4, 1.5))
    assert float(quietly(beam).beta) == pytest.approx(beta_of(5))


def test_a_model_pickles_and_serves_several_threads(beam):
    copy = pickle.loads(pickle.dumps(beam.with_values(P=4)))
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: copy.analyze("all", method="importance", rtol=0.05), range(4)))
    for result in results:
        xr.testing.assert_identical(result, beam.with_values(P=4).analyze("all", method="importance", rtol=0.05))


@pytest.mark.parametrize("method", ["auto", "monte_carlo", "importance"])
def test_workers_change_no_number_but_the_seed_does(method):
    model = load_case("pulse_oscillator")
    xr.testing.assert_identical(model.analyze(method=method, workers=1), model.analyze(method=method, workers=3))
    assert model.analyze(method=method, seed=1).pf != model.analyze(method=method).pf


@pytest.mark.parametrize("count", [3, 300])
def test_a_sweep_adds_its_dimension(beam, count):
    loads = np.linspace(2, 12, count)
    ds = beam.analyze("g", method="form", sweep={"P": loads})
    assert (ds.pf.dims, ds.P.attrs["units"]) == (("P", "target"), "kN")
    np.testing.assert_allclose(ds.beta.sel(target="g"), beta_of(loads), atol=1e-9)


def test_two_sweeps_make_a_grid(beam):
    ds = beam.analyze("g", sweep={"P": [4, 5], "d": [1, 1.5, 2]})
    np.testing.assert_allclose(ds.beta.sel(target="g"), beta_of([[4], [5]], np.array([1, 1.5, 2])))


def test_a_long_sweep_follows_the_nearest_design_point_and_keeps_its_check():
    model = reldsl.loads(
        "const c = 1\nrandom x[2] ~ Normal(0, 1)\nlimit g = (c - x[1]) * (3 + x[1]) + 0 * x[2]\nrequire c <= 4"
    )
    levels = np.linspace(2, 4.5, 26)
    with pytest.warns(reldsl.RelWarning, match="c = 3"):
        ds = model.analyze(method="form", sweep={"c": levels}).sel(target="g")
    np.testing.assert_allclose(ds.beta, np.minimum(levels, 3), atol=1e-6)
    assert (ds.status[0], ds.status[-1]) == ("ok", "ok")
    assert (ds.verdict.values.ravel() == np.where(levels <= 4, "holds", "fails")).all()


def test_a_long_sweep_checks_each_point_though_neighbours_share_a_sample():
    """The design point stays at (0, 3) while the surface bends away, so only each point's own margins can tell."""
    model = reldsl.loads("const k = 0\nrandom x[2] ~ Normal(0, 1)\nlimit g = 3 - x[2] + k * x[1]^4")
    bends, t = np.geomspace(1e-3, 300, 40), np.linspace(-6, 6, 4001)
    exact = np.trapezoid(stats.norm.pdf(t) * stats.norm.sf(3 + bends[:, None] * t**4), t)
    with pytest.warns(reldsl.RelWarning, match="FORM"):
        ds = model.analyze(method="form", sweep={"k": bends}).sel(target="g")
    off, is_ok = ds.pf.values / exact, ds.status.values == "ok"
    assert is_ok[off < 1.3].all()
    assert not is_ok[off > 2].any()
    np.testing.assert_allclose(ds.check_pf, exact, rtol=0.35)


@pytest.mark.parametrize(
    ("system", "chance"),
    [
        ("series(m)", lambda p: 1 - (1 - p).prod(axis=0)),
        ("parallel(m[1], m[2])", lambda p: p[0] * p[1]),
        ("parallel(m)", lambda p: p.prod(axis=0)),
        ("at_least(2, m)", lambda p: p[0] * p[1] + p[0] * p[2] + p[1] * p[2] - 2 * p.prod(axis=0)),
    ],
)
def test_a_long_sweep_of_a_system(system, chance):
    """The modes are disguised planes, so FORM is exact. The origin fails at the first values."""
    model = reldsl.loads(f"""
        const c = 1
        random x[3] ~ Normal(0, 1)
        random s ~ Normal(0, 1)
        limit m = sinh((c * [1, 1.2, 0.9] - x - [0.5, 1, -0.3] * s) / 2)
        system g = {system}
    """)
    levels, t = np.linspace(-0.45, 3, 24), np.linspace(-9, 9, 2001)[:, None]
    given = stats.norm.cdf([load * t - scale * levels for scale, load in ((1, 0.5), (1.2, 1), (0.9, -0.3))])
    ds = model.analyze("g", method="form", sweep={"c": levels}).sel(target="g")
    np.testing.assert_allclose(ds.pf, np.trapezoid(stats.norm.pdf(t) * chance(given), t, axis=0), rtol=2e-3)


@pytest.mark.parametrize("kind", ["series", "parallel"])
def test_a_long_sweep_of_limits_under_two_loads(kind):
    """Disguised planes again, with no one common factor, and close enough from point to point to share their work."""
    loads, scales = np.array([[1, 0], [0.8, 0.7], [0.2, 1.1], [1.3, -0.4]]), np.array([1.5, 1.6, 1.7, 1.9])
    model = reldsl.loads(f"""
        const c = 1
        random x[4] ~ Normal(0, 1)
        random s[2] ~ Normal(0, 1)
        limit m = sinh((c * {scales.tolist()} - x - {loads[:, 0].tolist()} * s[1] - {loads[:, 1].tolist()} * s[2]) / 2)
        system g = {kind}(m)
    """)
    levels, t = np.linspace(1.8, 2.4, 30), np.linspace(-8, 8, 81)
    factors, weights = np.array(np.meshgrid(t, t)).reshape(2, -1), np.outer(*[stats.norm.pdf(t) * 0.2] * 2).ravel()
    given = stats.norm.cdf(loads @ factors - np.outer(levels, scales)[..., None])
    exact = (1 - (1 - given).prod(axis=1) if kind == "series" else given.prod(axis=1)) @ weights
    ds = model.analyze("g", method="form", sweep={"c": levels}).sel(target="g")
    np.testing.assert_allclose(ds.pf, exact, rtol=2e-3)
    alone = model.with_values(c=levels[7]).analyze("g", method="form").sel(target="g")
    np.testing.assert_allclose(ds.u_star[7], alone.u_star, atol=1e-4)
    assert (ds.status == "ok").all()


def test_a_sweep_may_change_a_size():
    model = reldsl.loads("const n = 1\nrandom x[n] ~ Normal(0, 1)\nlimit g = 3 - sum(x)")
    ds = model.analyze(method="form", sweep={"n": range(1, 31)})
    np.testing.assert_allclose(ds.beta.sel(target="g"), 3 / np.sqrt(ds.n))


def test_a_swept_value_that_breaks_the_model_is_a_model_error():
    model = reldsl.loads("const s = 1\nrandom x ~ Normal(0, s)\nlimit g = 3 - x")
    with pytest.raises(reldsl.ModelError, match="std"):
        model.analyze(method="form", sweep={"s": np.linspace(-1, 1, 50)})


def test_propagate_gives_the_distribution(beam):
    ds, law = beam.propagate("spare").sel(response="spare"), stats.norm(5, math.sqrt(5))
    assert (float(ds["mean"]), float(ds["std"])) == pytest.approx((5, math.sqrt(5)), rel=1e-3)
    np.testing.assert_allclose(ds["quantile"], law.ppf(ds.probability), atol=0.05)
    np.testing.assert_allclose(ds.pdf, law.pdf(ds.pdf_at), atol=0.005)


def test_propagate_gives_a_value_where_nothing_is_random(beam):
    assert beam.propagate("P").value.item() == 5


@pytest.mark.parametrize(("response", "words"), [("sqrt(x)", "'sqrt.x.'.* is undefined"), ("1 / x", "tail is heavy")])
def test_propagate_doubts_undefined_values_and_heavy_tails(response, words):
    with pytest.warns(reldsl.RelWarning, match=words):
        reldsl.loads(f"random x ~ Normal(1, 1)\nlet y = {response}").propagate()


def test_run_has_a_child_for_each_analysis_and_leaves_no_requirement_unjudged():
    text = BEAM + 'analysis a = sorm(g, formula="tvedt") over P in [4, 5]\nanalysis b = propagate(spare)\n'
    assert list(reldsl.loads(text).run().children) == ["a", "b"]
    tree = reldsl.loads(text + "require beta(heat) >= 9").run()
    np.testing.assert_allclose(tree["a"].dataset.beta.sel(target="g"), beta_of([4, 5]))
    assert tree["requirements"].dataset.verdict.values.tolist() == ["fails", "fails"]


def test_a_doubted_number_settles_no_requirement():
    text = "random x ~ Normal(0, 1)\nlimit g = 6 - x\nrequire pf(g) <= 1e-12\nrequire pf(g) <= 0.1"
    assert quietly(text, method="monte_carlo", samples=1000).verdict.values.tolist() == ["unsure", "holds"]


def test_results_survive_netcdf(beam, tmp_path):
    results = [
        beam.analyze(sensitivities=True, rtol=0.1),
        beam.propagate(),
        beam.analyze("g", sweep={"P": [1, 2]}),
        beam.run(),
    ]
    for result in results:
        result.to_netcdf(tmp_path / "result.nc")
        xr.testing.assert_identical(reldsl.open_result(tmp_path / "result.nc"), result)


def test_a_result_stored_as_netcdf_3_opens_whole(beam, tmp_path):
    result = beam.analyze("g", method="form", sweep={"P": [4, 5]})
    result.to_netcdf(tmp_path / "result.nc", engine="scipy")
    xr.testing.assert_identical(reldsl.open_result(tmp_path / "result.nc"), result)


@pytest.mark.parametrize("content", [b"", b"CDF", b"CDF\x01\x00\x00", b"CDF\x02" + b"\xff" * 40, b"plain text"])
def test_a_damaged_result_is_refused(content, tmp_path):
    (tmp_path / "result.nc").write_bytes(content)
    with pytest.raises(reldsl.AnalysisError, match="cannot read"):
        reldsl.open_result(tmp_path / "result.nc")


def test_a_stored_result_of_format_1_opens_whole():
    ds = reldsl.open_result(STORED)["analyze"].to_dataset()
    assert (ds.attrs["format_version"], ds.beta.item()) == (1, pytest.approx(beta_of(5)))
    assert reldsl.loads(ds.attrs["model_text"]).targets == ds.target.values.tolist()


def test_a_later_format_is_refused(beam, tmp_path):
    beam.analyze("g").assign_attrs(format_version=999).to_netcdf(tmp_path / "later.nc")
    with pytest.raises(reldsl.AnalysisError, match="upgrade"):
        reldsl.open_result(tmp_path / "later.nc")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"targets": "hat"}, "did you mean 'heat'"),
        ({"targets": "R"}, "not a limit or system"),
        ({"targets": "heat[3]"}, "2 elements"),
        ({"targets": 3}, "a name or a list"),
        ({"method": "from"}, "did you mean 'form'"),
        ({"method": "sora"}, "a method of optimize"),
        ({"sample": 10}, "did you mean 'samples'"),
        ({"samples": 1.5}, "whole number"),
        ({"seed": -1}, "from 0 up"),
        ({"rtol": 5}, "between 0 and 1"),
        ({"method": "sorm", "formula": "tved"}, "one of .*tvedt"),
        ({"method": "form", "formula": "tvedt"}, "no option 'formula'"),
        ({"sweep": {"R": [1]}}, "not a const or a design"),
        ({"sweep": {"P": ["a"]}}, "must be a number"),
        ({"sweep": [1, 2]}, "must map names"),
    ],
)
def test_a_wrong_call_says_what_is_wrong(beam, arguments, words):
    with pytest.raises(reldsl.AnalysisError, match=words):
        beam.analyze(**arguments)
