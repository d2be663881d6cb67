import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reldsl.errors import AnalysisError, UsageError
from reldsl.execution.budget import Budget, CallsExhausted
from reldsl.execution.functions import vectorized, with_gradient
from reldsl.execution.runner import Runner
from reldsl.execution.solver import open_solver
from reldsl.execution.solver_spec import CommandSource, PythonSource, Slot, SolverSpec

SHAPES = {"arguments": {"A": 2, "P": None}, "outputs": {"tip": None, "stress": 2}}


def plain(source=None, function=None, allow_external=False):
    spec = SolverSpec("f", (Slot("x"),), (Slot("y"),), source)
    return open_solver(spec, function, allow_external=allow_external, journal=None, retries=0, runner=Runner())


def test_nothing_runs_without_consent(bench):
    path = bench.write("evil.py", f"open({str(bench.folder / 'ran')!r}, 'w')")
    for source in PythonSource(path), CommandSource(f"{bench.python} evil.py", bench.folder):
        with pytest.raises(UsageError, match=r"--allow-external.*allow_external=True"):
            plain(source)
        assert bench.at(plain(source, abs), -3) == [3]
    assert list(bench.folder.iterdir()) == [path]


def test_a_solver_with_no_source_says_how_to_give_one():
    with pytest.raises(UsageError, match=r'functions=\{"f": \.\.\.\}'):
        plain()
    with pytest.raises(UsageError, match="must be a function"):
        plain(function=3)


def test_arguments_are_floats_and_arrays_that_the_solver_may_overwrite(bench):
    def f(area, load):
        assert type(load) is float and area.shape == (2,)
        area *= load
        return load, area

    solver = bench.open(f, **SHAPES)
    assert bench.at(solver, [1, 2, 3]) == [3, 3, 6]
    assert solver.known()[0].tolist() == [[1, 2, 3]]


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.lists(st.sampled_from([0.0, -0.0, 1.0, 2.0, 1e-300]), max_size=6), max_size=4))
def test_each_distinct_point_is_run_and_charged_once(batches):
    calls, budget = [], Budget()
    solver = plain(function=lambda x: calls.append(x) or 2 * x)
    for batch in batches:
        points = np.array(batch).reshape(-1, 1)
        np.testing.assert_array_equal(solver.run(points, budget), 2 * points)
    distinct = list(dict.fromkeys(x for batch in batches for x in batch))
    assert calls == distinct == solver.known()[0].ravel().tolist()
    assert budget.spent == solver.runs == len(distinct)


def test_a_batch_past_the_cap_runs_nothing(bench):
    solver, budget = bench.open(abs), Budget(cap=2)
    with pytest.raises(CallsExhausted):
        solver.run(np.array([[1.0], [2.0], [3.0]]), budget)
    assert solver.runs == budget.spent == len(solver.known()[0]) == 0


def test_workers_run_side_by_side_and_threads_share_points(bench):
    calls, budget, together = [], Budget(), threading.Barrier(3, timeout=60)

    def f(x):
        calls.append(x)
        together.wait()
        return x * x

    solver, points = bench.open(f, workers=3), np.arange(6.0)[:, None]
    with ThreadPoolExecutor(4) as pool:
        for values in pool.map(lambda _: solver.run(points, budget), range(4)):
            np.testing.assert_array_equal(values, points**2)
    assert sorted(calls) == list(range(6)) and budget.spent == 6


def test_progress_reaches_the_end(bench):
    reports = []
    bench.at(bench.open(abs, progress=lambda *report: reports.append(report)), 1, 2)
    assert [fraction for _, fraction in reports] == [0, 0.5, 1]


def test_a_vectorized_solver_gets_the_batch_in_one_call(bench):
    shapes = []

    def f(area, load):
        shapes.append((area.shape, load.shape))
        return load, load[:, None] / area

    assert bench.at(bench.open(vectorized(f), **SHAPES), [1, 2, 4], [4, 8, 8]) == [4, 4, 2, 8, 2, 1]
    assert shapes == [((2, 2), (2,))]


def test_one_array_for_several_vectorized_outputs_is_refused_as_ambiguous(bench):
    solver = bench.open(vectorized(lambda x: np.column_stack([x, 2 * x])), outputs={"a": None, "b": None})
    with pytest.raises(AnalysisError, match="tuple of its 2 outputs"):
        bench.at(solver, 1, 2)


@pytest.mark.parametrize(
    "combine",
    [
        lambda f, g: vectorized(with_gradient(f, g)),
        lambda f, g: with_gradient(vectorized(f), g),
        lambda f, g: with_gradient(f, vectorized(g)),
    ],
)
def test_wrappers_combine_and_pickle(bench, combine):
    function = pickle.loads(pickle.dumps(combine(np.sin, np.cos)))
    points = np.array([[0.0], [np.pi]])
    assert function.vectorized and function(0.0) == 0
    assert bench.open(function).supplied_jacobians(points, Budget()).tolist() == [[[1]], [[-1]]]


def test_a_gradient_is_journalled_and_costs_no_second_call(bench):
    calls = []

    def gradient(area, load):
        calls.append(load)
        return [[0, 0, 1], [load, 0, area[0]], [0, load, area[1]]]

    for _ in range(2):
        solver = bench.open(with_gradient(lambda a, p: (p, p * a), gradient), journal=bench.journal, **SHAPES)
        budget, point = Budget(), np.array([[1.0, 2.0, 3.0]])
        solver.run(point, budget)
        assert solver.supplied_jacobians(point, budget).tolist() == [[[0, 0, 1], [3, 0, 1], [0, 3, 2]]]
        assert budget.spent == len(calls) == 1
    assert bench.open(abs).supplied_jacobians(np.ones((1, 1)), Budget()) is None


def test_a_transposed_gradient_is_refused(bench):
    function = with_gradient(lambda a: a[:2], lambda a: np.ones((3, 2)))
    with pytest.raises(AnalysisError, match=r"gradient of f.*\(3, 2\).*\(2, 3\)"):
        bench.open(function, arguments={"a": 3}, outputs={"y": 2}).supplied_jacobians(np.ones((1, 3)), Budget())


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((1.0, [2.0, np.nan]), r"NaN for 'stress\[2\]'"),
        ((-np.inf, [1, 2]), "-inf for 'tip'"),
        ((1.0, np.ma.array([1, 2], mask=[1, 0])), r"NaN for 'stress\[1\]'"),
        ((1.0, [1, 2, 3]), "length 3 for 'stress', which must be an array of length 2"),
        ((1.0, 2.0), "a single number for 'stress'"),
        ((1j, [1, 2]), "real numbers"),
        (("1", [1, 2]), "real numbers"),
        ((1.0, [1, [2, 3]]), "real numbers"),
        (None, "gave None"),
        ({"tip": 1}, "no output 'stress'"),
    ],
)
def test_a_bad_answer_is_an_error_that_shows_the_inputs(bench, answer, message):
    with pytest.raises(AnalysisError, match=message) as error:
        bench.at(bench.open(lambda a, p: answer, **SHAPES), [0.1, 2, 3])
    assert "A = [0.1, 2.0], P = 3.0" in str(error.value)


@pytest.mark.parametrize("kind", [ValueError, SystemExit])
def test_an_exception_is_shown_and_chained(bench, kind):
    def f(x):
        raise kind("singular stiffness")

    with pytest.raises(AnalysisError, match=r"(?s)x = 1\.5.*singular stiffness") as error:
        bench.at(bench.open(f), 1.5)
    assert isinstance(error.value.__cause__, kind)


def test_a_nan_argument_never_reaches_the_solver(bench):
    with pytest.raises(AnalysisError, match=r"argument .* is NaN: x = nan"):
        bench.at(bench.open(lambda x: 1.0), np.nan)


def test_retries_repeat_only_the_failed_points(bench):
    batches = []

    def f(x):
        batches.append(x.tolist())
        return np.where((x == 2) & (len(batches) < 3), np.nan, x)

    with pytest.raises(AnalysisError, match="tried 2 times"):
        bench.at(bench.open(vectorized(f), retries=1), 1, 2, 3)
    batches.clear()
    assert bench.at(bench.open(vectorized(f), retries=2), 1, 2, 3) == [1, 2, 3]
    assert batches == [[1, 2, 3], [2], [2]]


def test_a_file_may_use_the_wrappers_and_its_own_helpers(bench):
    text = """
        from reldsl.execution.functions import with_gradient
        from slope_helper import SLOPE
        f = with_gradient(lambda x: SLOPE * x.copy(), lambda x: SLOPE + 0 * x)
        if __name__ == "__main__":
            raise SystemExit
    """
    for folder, slope in ("one", 2), ("two", 3), ("two", 40):
        bench.write(f"{folder}/slope_helper.py", f"SLOPE = {slope}")
        source = PythonSource(bench.write(f"{folder}/solver.py", text), vectorized=True)
        solver = bench.open(source=source, journal=bench.journal)
        assert bench.at(solver, 1) == [slope]
        assert solver.supplied_jacobians(np.ones((1, 1)), Budget()).item() == slope


@pytest.mark.parametrize(
    ("text", "message"),
    [(None, "does not exist"), ("def ff(x): ...", "did you mean 'ff'"), ("def f(:", "SyntaxError"), ("1/0", "line 1")],
)
def test_a_bad_file_is_a_clear_error(bench, text, message):
    if text:
        bench.write("solver.py", text)
    with pytest.raises(AnalysisError, match=message):
        bench.open(source=PythonSource(bench.folder / "solver.py"))
