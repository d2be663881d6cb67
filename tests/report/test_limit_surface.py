import shutil

import numpy as np
import pytest
from matplotlib.contour import ContourSet

import reldsl

pytestmark = pytest.mark.filterwarnings("ignore::reldsl.RelWarning")
FORM = {"method": "form", "check": False}


def contours(ax, filled=False):
    return [each.get_paths()[0] for each in ax.collections if isinstance(each, ContourSet) and each.filled == filled]


def surface(ax):
    return contours(ax)[0].vertices.T


def design_points(ax):
    return np.array([line.get_xydata()[0] for line in ax.lines if line.get_marker() == "o" and len(line.get_xdata())])


def test_each_target_has_its_surface_and_design_point(margin, ax):
    margin.analyze(**FORM).rel.limit_surface(ax=ax)
    for path, slope in zip(contours(ax), (1, 1.25), strict=True):
        assert path.vertices[:, 0] == pytest.approx(slope * path.vertices[:, 1])
    assert design_points(ax)[0] == pytest.approx([7.2, 7.2])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("R [kN]", "S [kN]")
    (failing,) = contours(ax, filled=True)
    assert failing.contains_point((7, 8))
    assert not failing.contains_point((9, 4))


def test_in_standard_space_the_surface_lies_at_beta(margin, ax):
    margin.analyze("g", **FORM).rel.limit_surface("S", space="standard", ax=ax)
    assert np.array([0.8, -0.6]) @ surface(ax) == pytest.approx(5)
    assert design_points(ax)[0] == pytest.approx([4, -3])


def test_a_slice_holds_correlated_variables_at_the_design_point(ax):
    model = reldsl.loads("random x[3] ~ Normal(0, 1)\ncorrelate x = 0.5\nlimit g = 6 - sum(x)")
    model.analyze(**FORM).rel.limit_surface("x[1]", "x[2]", ax=ax)
    # By symmetry each variable is 2 there.
    assert surface(ax).sum(axis=0) == pytest.approx(4)


def test_a_parallel_system_is_shaded_only_where_all_members_fail(ax):
    text = "random x[2] ~ Normal(0, 1)\nlimit a = 1 - x[1]\nlimit b = 1 - x[2]\nsystem both = parallel(a, b)"
    reldsl.loads(text).analyze(**FORM).rel.limit_surface(ax=ax)
    (failing,) = contours(ax, filled=True)
    assert failing.contains_points([(2, 2), (2, 0), (0, 2)]).tolist() == [True, False, False]


def test_where_the_margin_is_undefined_is_not_shown_as_safe(ax):
    model = reldsl.loads("random a ~ Normal(1, 1)\nrandom b ~ Normal(0, 1)\nlimit g = sqrt(a) + 2 - b")
    model.analyze(method="monte_carlo", samples=1000).rel.limit_surface(ax=ax)
    assert contours(ax, filled=True)[1].contains_points([(-1, 0), (1, 0)]).tolist() == [True, False]


def test_a_stored_result_needs_no_model_file(tmp_path, ax):
    folder = tmp_path / "models"
    (folder / "parts").mkdir(parents=True)
    (folder / "parts/base.rel").write_text("const k = 1\nrandom R ~ Normal(9, 1)")
    (folder / "parts/load.rel").write_text('import "../parts/base.rel" as base\nrandom S ~ Normal(2 * base.k, 1)')
    (folder / "main.rel").write_text(
        'import "parts/load.rel" as load\nimport "std:materials/steel.rel" as steel\n'
        f'import "{(folder / "parts/base.rel").as_posix()}" as same\n'
        "const c[2] = [1, 1]\nlimit g = same.R - load.base.k * c[1] * c[2] * load.S"
    )
    model = reldsl.load(folder / "main.rel").with_values({"same.k": 1.5, "c[1]": 2})
    model.analyze(sweep={"c[2]": [0.5, 0.8]}, **FORM).to_netcdf(tmp_path / "result.nc")
    shutil.rmtree(folder)
    stored = reldsl.open_result(tmp_path / "result.nc")
    with pytest.raises(reldsl.AnalysisError, match="select first"):
        stored.rel.limit_surface()
    resistance, load = surface(stored.sel({"c[2]": 0.8}).rel.limit_surface("same.R", "load.S", ax=ax))
    assert resistance == pytest.approx(1.5 * 2 * 0.8 * load)


def test_a_bound_is_drawn_at_its_own_interval_values(ax):
    model = reldsl.loads("interval k in [1, 2]\nrandom R ~ Normal(9, 1)\nrandom S ~ Normal(3, 1)\nlimit g = R - k * S")
    resistance, load = surface(model.analyze(**FORM).sel(bound="upper").rel.limit_surface(ax=ax))
    assert resistance == pytest.approx(2 * load)


def test_no_solver_is_run(ax):
    calls = []
    text = "random a ~ Normal(0, 1)\nrandom b ~ Normal(0, 1)\nexternal y = f(a, b)\nlimit g = 3 - y"
    ds = reldsl.loads(text, functions={"f": lambda a, b: calls.append(1) or a + b}).analyze(**FORM)
    calls.clear()
    with pytest.raises(reldsl.AnalysisError, match="needs the solver 'f'"):
        ds.rel.limit_surface(ax=ax)
    assert not calls


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [({"x": "r"}, "did you mean 'R'"), ({"x": "R", "y": "R"}, "twice"), ({"space": "u"}, "space")],
)
def test_wrong_arguments_get_a_hint(margin, arguments, hint):
    with pytest.raises(reldsl.AnalysisError, match=hint):
        margin.analyze(**FORM).rel.limit_surface(**arguments)
