"""Dask gives the same numbers to the last bit, on a real cluster of processes on this machine."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from reference_cases import FOLDER, load_case

import reldsl

distributed = pytest.importorskip("distributed")
FUZZY = """
fuzzy P ~ Triangular(1, 2, 3)
random R ~ LogNormal(mean=6, cov=0.2)
random S ~ Gumbel(mean=1, cov=0.2)
limit g = R - P * S
"""
LONG_SERIES = """
    random R[40] ~ LogNormal(mean=3, cov=0.1)
    random S ~ Gumbel(mean=1, cov=0.2)
    limit bar = R - S
    system g = series(bar)
"""


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def tasks_run(client):
    return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("rp014", {"method": "monte_carlo", "samples": 500_000}),
        ("damped_oscillator", {}),
        ("rp025", {"method": "subset", "rtol": 0.05}),
        ("cantilever", {"method": "importance", "sweep": {"P": [400, 450, 500]}, "rtol": 0.05}),
        ("cantilever", {"method": "form", "sweep": {"P": np.linspace(400, 500, 260)}, "targets": "yielding"}),
        (LONG_SERIES, {"targets": "g", "samples": 60_000}),
        (FUZZY, {"levels": [0, 0.5, 1], "rtol": 0.05}),
    ],
)
def test_the_cluster_changes_no_number(client, case, options):
    model, before = reldsl.loads(case) if "~" in case else load_case(case), tasks_run(client)
    xr.testing.assert_identical(model.analyze(**options, client=client), model.analyze(**options, workers=1))
    assert tasks_run(client) > before


def test_the_command_line_reaches_a_scheduler(client):
    words = [sys.executable, "-m", "reldsl", "run", FOLDER / "rp022.rel", "--json", "--method", "monte_carlo"]
    before = tasks_run(client)
    done = subprocess.run([*words, "--scheduler", client.scheduler.address], capture_output=True, check=True)
    assert json.loads(done.stdout)["analyze"]["data_vars"]["pf"]["data"] == [
        load_case("rp022").analyze(method="monte_carlo").pf.item()
    ]
    assert tasks_run(client) > before


def test_killing_a_worker_mid_run_changes_no_number(client):
    model, victims = load_case("rp014"), list(client.run(os.getpid).values())[:1]

    def kill_once(text, fraction):
        if victims and fraction > 0.1:
            os.kill(victims.pop(), signal.SIGKILL)

    options = {"method": "monte_carlo", "rtol": 0.02}
    xr.testing.assert_identical(model.analyze(**options, client=client, progress=kill_once), model.analyze(**options))
    assert not victims
