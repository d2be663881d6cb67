"""Puts the limits of a formula model behind a solver, so that its known optimum tests the solver methods."""

import re

import numpy as np

import reldsl
from reldsl.compile.problem import CompiledProblem
from reldsl.compile.targets import compile_targets

RANDOM = re.compile(r"^random (\w+)(\[\d+\])? ~.*$", re.MULTILINE)
DESIGN = re.compile(r"^design (\w+)", re.MULTILINE)
LIMIT = re.compile(r"^limit (\w+) .*$", re.MULTILINE)


def behind_solver(text, calls=None):
    """The solver's arguments are the random variables, and the designs that no law reads. `calls` collects them."""
    laws = " ".join(found[0] for found in RANDOM.finditer(text))
    names = [name for name, _ in RANDOM.findall(text)]
    names += [name for name in DESIGN.findall(text) if not re.search(rf"\b{name}\b", laws)]
    limits = LIMIT.findall(text)
    plain = RANDOM.sub(r"design \1\2 in [-1e9, 1e9] start 1", re.sub(r"(?m)^correlate .*$", "", text))
    margins = CompiledProblem(compile_targets(reldsl.loads(plain)._checked, limits, names, split=False))

    def solve(*arguments):
        point = np.hstack(arguments)
        if calls is not None:
            calls.append(point)
        return margins.with_parameters(point).modes(np.zeros((1, 0)))[0]

    text = LIMIT.sub(lambda found: f"limit {found[1]} = solved[{limits.index(found[1]) + 1}]", text)
    external = f"external solved[{len(limits)}] = solve({', '.join(names)})"
    return reldsl.loads(f"{text}\n{external}", functions={"solve": solve})
