import json
import os
import sys

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from reldsl.errors import AnalysisError, UsageError
from reldsl.execution.solver_spec import Slot
from reldsl.execution.template import Template

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the test programs are shell scripts")
ARGUMENTS = (Slot("A", 2), Slot("P"))


def test_json_goes_in_and_the_last_answer_comes_out_of_the_chatter(bench):
    body = """
        print('starting { "solver', json.dumps({"y": 0, "iteration": 1}), flush=True)
        sys.stdout.buffer.write(b"\\xff\\xfe\\n")
        print(json.dumps({"y": x, "details": {"y": -1}}, indent=2), '{"seconds": 3} done')
    """
    assert bench.at(bench.script(body), 0.1 + 0.2) == [0.1 + 0.2]


def test_each_call_has_a_scratch_folder_with_its_own_copies(bench):
    bench.write("data/mesh.dat", "7")
    bench.write("library/steel.dat", "3")
    bench.write("job.inp", "{{x}}")
    bench.write(
        "run.sh",
        f"""#!/bin/sh
        pwd >> {bench.folder}/folders
        echo "{{\\"y\\": [$(cat "$1"), $(cat mesh.dat), $(cat library/steel.dat)]}}" > out.json
        echo spoilt > mesh.dat
        """,
    )
    options = {"template": "job.inp", "files": ["data/mesh.dat", "library"], "output": "out.json"}
    solver = bench.command("./run.sh job.inp", outputs={"y": 3}, workers=2, **options)
    assert bench.at(solver, 1, 2) == [1, 7, 3, 2, 7, 3]
    assert len(set(bench.lines("folders"))) == 2 and not any(map(os.path.exists, bench.lines("folders")))


@pytest.mark.parametrize(
    "command", ["./run.sh in.dat", "run.sh ./in.dat", "sh run.sh in.dat", "sh 'a b/run.sh' in.dat"]
)
def test_what_the_command_names_is_found_beside_the_model(bench, command):
    bench.write("in.dat", '{"y": 4}')
    for name in "run.sh", "a b/run.sh":
        bench.write(name, '#!/bin/sh\ncat "$1"')
    assert bench.at(bench.command(command), 1) == [4]


def test_a_template_may_be_the_program(bench):
    bench.write("run.sh", """#!/bin/sh\necho '{"y": {{x}}}'""")
    assert bench.at(bench.command("./run.sh", template="run.sh"), 5) == [5]


def test_no_shell_is_used(bench):
    with pytest.raises(AnalysisError, match=r"(?s)no shell is used.*\$HOME ; touch"):
        bench.at(bench.command(f"echo $HOME ; touch {bench.folder}/touched"), 1)
    assert not (bench.folder / "touched").exists()


@pytest.mark.parametrize(
    ("ending", "options", "message"),
    [
        ("print(json.dumps({'y': 1})); sys.exit(7)", {}, "exit status 7"),
        ("os.kill(os.getpid(), 9)", {}, "killed by signal 9"),
        ("print(json.dumps({'y': float('nan')}))", {}, "NaN for 'y'"),
        ("print(json.dumps({'y': 10**400}))", {}, "inf for 'y'"),
        ("print(json.dumps({'y': None}))", {}, "gave None for 'y'"),
        ("print(json.dumps({'z': 1}))", {}, "no output 'y', only z"),
        ("print(json.dumps({'y': [1, 2]}))", {}, "length 2"),
        ("""print('{"y": 1}', '{"y": nan}')""", {}, "printed no JSON object"),
        ("print(json.dumps({'y': 1}))", {"output": "out.json"}, "wrote no file 'out.json'"),
    ],
)
def test_a_fault_shows_the_inputs_and_the_end_of_the_output(bench, ending, options, message):
    body = f"print('early', 'line\\n' * 9999, '\\x1b[2Jlast words', file=sys.stderr, flush=True)\n{ending}"
    with pytest.raises(AnalysisError, match=message) as error:
        bench.at(bench.script(body, **options), 2.5)
    text = str(error.value)
    assert "x = 2.5" in text and "last words" in text and "early" not in text and "\x1b" not in text
    assert bench.journalled() == []


def test_a_missing_program_is_named(bench):
    with pytest.raises(AnalysisError, match="could not start 'no-such-solver'"):
        bench.at(bench.command("no-such-solver"), 1)


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        (" ", {}, "names no program"),
        ("cat 'open", {}, "no closing quotation"),
        ("cat", {"template": "absent.inp"}, "does not exist"),
        ("cat", {"files": ["a/x.dat", "b/x.dat"]}, "same name"),
        ("cat", {"output": "../x.json"}, "inside the command's scratch folder"),
        ("cat", {"output": "x.dat", "files": ["a/x.dat"]}, "old result"),
        ("cat", {"timeout": 0}, "positive"),
    ],
)
def test_a_wrong_command_is_refused_before_anything_runs(bench, command, options, message):
    bench.write("a/x.dat", "1")
    bench.write("b/x.dat", "2")
    with pytest.raises(UsageError, match=message):
        bench.command(command, **options)


def test_an_edit_during_the_run_is_an_error(bench):
    solver = bench.script("print(json.dumps({'y': x}))")
    bench.at(solver, 1)
    bench.write("main.py", "print('{\"y\": 0}')")
    with pytest.raises(AnalysisError, match=r"main\.py.*changed"):
        bench.at(solver, 2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_template_keeps_every_other_byte(tmp_path, encoding):
    around = "Länge\r\n%s\r{{1, 2}, {3, 4}} {%s}\n%s"
    path = tmp_path / "job.inp"
    path.write_bytes((around % ("{{A[2]}}", "{{ P }}", "{{A[1]:.2e}}")).encode(encoding))
    filled = Template(path, ARGUMENTS).fill(np.array([1234.5, 0.1 + 0.2, 1e-300]))
    assert filled == (around % ("0.30000000000000004", "1e-300", "1.23e+03")).encode(encoding)


@pytest.mark.parametrize(
    ("placeholder", "message"),
    [
        ("p", "did you mean 'P'"),
        ("A", r"A\[1\] to A\[2\]"),
        ("A[0]", r"A\[1\] to A\[2\]"),
        ("A[3]", r"A\[1\] to A\[2\]"),
        ("P * 2 + 1", "its arguments are A, P"),
        ("P:s", "number format"),
    ],
)
def test_a_wrong_placeholder_is_located(bench, placeholder, message):
    with pytest.raises(UsageError, match=rf"job\.inp:2: .*{message}"):
        Template(bench.write("job.inp", "{{P}}\n{{" + placeholder + "}}"), ARGUMENTS)


def test_a_bare_placeholder_has_as_many_digits_as_fit_in_20_characters(bench):
    template = Template(bench.write("job.inp", "{{P}}"), ARGUMENTS)

    @settings(derandomize=True, deadline=None, database=None, max_examples=500)
    @given(st.floats(allow_nan=False, allow_infinity=False) | st.floats(-0.1, 0.1))
    @example(sys.float_info.max)
    def check(value):
        text = template.fill(np.array([0, 0, value])).decode()
        # The worst case, -d.dddddddddddde-ddd, has 13 digits. JSON has the strictest syntax for numbers.
        assert len(text) <= 20 and json.loads(text) == pytest.approx(value, rel=5e-13, abs=0)
        assert text == repr(value) or len(repr(value)) > 20

    check()
    for value, text in {
        2**-30: b"9.31322574615479e-10",
        2**-29: b"1.862645149230957e-9",
        -1e-9 / 3: b"-3.3333333333333e-10",
        -1 / 70: b"-0.01428571428571429",
    }.items():
        assert template.fill(np.array([0, 0, value])) == text


@pytest.mark.parametrize(
    ("style", "fits", "does_not", "message"),
    [
        ("8.2f", 99999.99, 99999.999, "100000.00 takes 9 characters, not 8"),
        ("10.4E", 1.5, -1.5, "11 characters, not 10"),
        ("<08.2f", 1.5, 1e6, "10 characters, not 8"),
        ("10.4f", 0, 7.85e-9, "written as 0.0000"),
        (".3f", 1e30, -4e-4, "written as -0.000"),
    ],
)
def test_a_value_that_its_placeholder_cannot_hold_is_an_error(bench, style, fits, does_not, message):
    bench.write("job.inp", "*DENSITY\n{{x:" + style + "}}")
    solver = bench.script("print(json.dumps({'y': float(open('job.inp').read().split()[1])}))", template="job.inp")
    assert bench.at(solver, fits) == [fits]
    with pytest.raises(AnalysisError, match=rf"job\.inp:2: the placeholder .* cannot hold .*{message}"):
        bench.at(solver, does_not)
    assert bench.journalled() == [fits]
