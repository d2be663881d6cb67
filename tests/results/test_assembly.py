"""Datasets that are filled in directly, against those from xarray's constructors."""

import copy
import pickle

import numpy as np
import pytest
import xarray as xr

import reldsl
from reldsl.results import assembly

MODEL = """
const k = 1
random R: kN ~ LogNormal(mean=10, cov=0.1)
random S: kN ~ Normal(5, 1)
limit a = R - k * S
limit b = 2 * R - 3 * S
require beta(a) >= 2
"""


@pytest.fixture
def fresh_trial():
    assembly._filling_in_works.cache_clear()
    yield
    assembly._filling_in_works.cache_clear()


def analysed():
    return reldsl.loads(MODEL).analyze(method="form", check=False, sweep={"k": [1, 1.2]})


def test_an_xarray_with_other_internals_gets_the_same_result(fresh_trial, monkeypatch):
    usual = analysed()

    def incomplete(kind, dims, data):
        variable = object.__new__(kind)
        variable._dims, variable._data, variable._attrs = dims, data, None
        return variable

    monkeypatch.setattr(assembly, "_variable", incomplete)
    assembly._filling_in_works.cache_clear()
    assert not assembly._filling_in_works()
    constructed = analysed()
    xr.testing.assert_identical(usual, constructed)
    assert {name: v.dtype for name, v in usual.variables.items()} == {
        name: v.dtype for name, v in constructed.variables.items()
    }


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
