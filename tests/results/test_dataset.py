"""Results are ordinary datasets, and share nothing with each other."""

import copy
import pickle

import numpy as np
import pytest
import xarray as xr

import reldsl

MODEL = """
const k = 1
random R: kN ~ LogNormal(mean=10, cov=0.1)
random S: kN ~ Normal(5, 1)
limit a = R - k * S
limit b = 2 * R - 3 * S
require beta(a) >= 2
"""


def analysed():
    return reldsl.loads(MODEL).analyze(method="form", check=False, sweep={"k": [1, 1.2]})


def test_a_result_is_an_ordinary_dataset():
    result = analysed()
    for twin in pickle.loads(pickle.dumps(result)), copy.deepcopy(result), xr.Dataset.from_dict(result.to_dict()):
        xr.testing.assert_identical(twin, result)
    joined = xr.concat([result.sel(target=["b"]), result.sel(target=["a"])], "target", data_vars="minimal")
    np.testing.assert_array_equal(joined.beta.sortby("target"), result.beta)


def test_results_share_no_attributes():
    first = analysed()
    first["target"].attrs["note"] = first["pf"].attrs["note"] = "mine"
    second = analysed()
    assert not second["target"].attrs and not second["pf"].attrs


@pytest.mark.parametrize("dim", ["target", "variable", "k"])
def test_renaming_an_index_renames_it_in_no_other_result(dim):
    earlier, renamed = analysed(), analysed()
    renamed.indexes[dim].name = renamed[dim].to_index().name = "mine"
    for other in earlier, analysed():
        assert other.indexes[dim].name == dim
        assert dim in other.alpha.to_series().index.names


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.plan(method="form", sensitivities=True, sweep={"k": [1, 1.2]}).run,
        lambda model: model.plan(method="monte_carlo", rtol=0.2).run,
        lambda model: lambda: model.propagate("R", samples=1024),
        lambda model: lambda: model.run()["analyze"].to_dataset(),
    ],
)
def test_overwriting_a_result_changes_no_other(call):
    run = call(reldsl.loads(MODEL))
    first, second = run(), run()
    expected = copy.deepcopy(second)
    for name, variable in first.variables.items():
        assert not np.shares_memory(variable.values, second[name].values)
        variable.attrs["note"] = variable.encoding["note"] = "mine"
        if name in first.data_vars:
            variable.values[...] = 0
    first.attrs.clear()
    for other in second, run():
        xr.testing.assert_identical(other, expected)
        assert not any(variable.encoding for variable in other.variables.values())
