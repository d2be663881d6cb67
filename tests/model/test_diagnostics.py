"""Each bad model in golden/ gives its message, and each diagnostic in the code has one.

A golden file holds cases: `=== name`, the model, `--- file.rel` and its text for each import, `---`, the message.
After changing a message, run this file with Python to write the messages again, and review the difference.
"""

import ast
import contextlib
import json
import re
import sys
import tempfile
from pathlib import Path

import pytest

import reldsl
from reldsl.errors import LocatedError

HERE = Path(__file__).parent
PACKAGE = Path(reldsl.__file__).parent
BAD_MODELS = HERE.parent / "cases" / "errors"
EXPECTED = json.loads((BAD_MODELS / "expected.json").read_text(encoding="utf-8"))
REPEAT = re.compile(r"<<(\d+) times: (.*?)>>")


def cases_in(path):
    for case in re.split("^=== ", path.read_text(encoding="utf-8"), flags=re.M)[1:]:
        name, _, rest = case.partition("\n")
        given, _, message = rest.partition("\n---\n")
        yield name, given.strip("\n"), message.strip("\n")


CASES = {f"{path.stem}: {name}": rest for path in sorted(HERE.glob("golden/*.txt")) for name, *rest in cases_in(path)}


def message_for(given):
    given = REPEAT.sub(lambda found: found[2].replace(r"\n", "\n") * int(found[1]), given).replace("<<NUL>>", "\0")
    parts = ["m.rel", *re.split("\n--- (.+)\n", given)]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, text in zip(parts[::2], parts[1::2], strict=True):
            Path(name).parent.mkdir(exist_ok=True)
            Path(name).write_text(text, encoding="utf-8")
        with pytest.raises(reldsl.ModelError) as raised:
            reldsl.loads(parts[1]) if "\0" in parts[1] else reldsl.load("m.rel")
    return "\n".join(map(str, raised.value.diagnostics[-4:]))


@pytest.fixture(scope="module")
def outcomes():
    """Each case's message, and the places in the package that made a diagnostic."""
    places, original = set(), LocatedError.__init__

    def recording(self, *args):
        caller = sys._getframe(1)
        places.add((Path(caller.f_code.co_filename), caller.f_lineno))
        original(self, *args)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LocatedError, "__init__", recording)
        return {name: message_for(given) for name, (given, _) in CASES.items()}, places


@pytest.mark.parametrize("name", CASES)
def test_golden_message(name, outcomes):
    assert outcomes[0][name] == CASES[name][1]


def test_every_diagnostic_has_a_case(outcomes):
    kinds = ("LocatedError", "NoValue", "TooLarge", "OutOfRange", "_EmptyRange", "HasDimension")
    written = {
        (path, node.lineno)
        for path in [*PACKAGE.glob("language/*.py"), *PACKAGE.glob("model/*.py")]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in kinds and not path.stem.startswith("format")
    }
    assert len(written) > 100
    assert sorted(f"{path.name}:{line}" for path, line in written - outcomes[1]) == []


def test_no_message_shows_a_name_from_the_grammar(outcomes):
    assert not re.search(r"\$END|__ANON|\b(NUMBER|STRING|[LR]PAR|[LR]SQB|UNKNOWN)\b", "".join(outcomes[0].values()))


@pytest.mark.parametrize("name", EXPECTED)
def test_bad_model_names_its_lines_and_cause(name):
    with pytest.raises(reldsl.ModelError) as raised:
        reldsl.load(BAD_MODELS / f"{name}.rel")
    assert {found.line for found in raised.value.diagnostics} == set(EXPECTED[name]["lines"])
    text = " ".join(found.message for found in raised.value.diagnostics)
    assert [word for word in EXPECTED[name]["words"] if word not in text] == []


if __name__ == "__main__":
    for path in HERE.glob("golden/*.txt"):
        cases = [f"=== {name}\n{given}\n---\n{message_for(given)}\n" for name, given, _ in cases_in(path)]
        path.write_text("\n".join(cases), encoding="utf-8")
