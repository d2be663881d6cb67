"""Design models with a solver: any formula model with its limits put behind one, a beam and a chain."""

import re

import numpy as np

import reldsl
from reldsl.api import bound_model
from reldsl.compile.limit_state import CompiledLimitState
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
    margins = CompiledLimitState(compile_targets(bound_model(reldsl.loads(plain)), limits, names, split=False))

    def solve(*arguments):
        point = np.hstack(arguments)
        if calls is not None:
            calls.append(point)
        return margins.with_parameters(point).modes(np.zeros((1, 0)))[0]

    text = LIMIT.sub(lambda found: f"limit {found[1]} = solved[{limits.index(found[1]) + 1}]", text)
    external = f"external solved[{len(limits)}] = solve({', '.join(names)})"
    return reldsl.loads(f"{text}\n{external}", functions={"solve": solve})


def tapered_beam(nodes):
    """A cantilever whose depth is linear between four stations, with a limit on the stress at every node."""
    along = np.linspace(0, 1, nodes)

    def stresses(depth, tip_load, spread_load):
        moment = tip_load * (1.1 - along) + spread_load * (1 - along) ** 2 / 2
        return 6 * moment / np.interp(along, np.linspace(0, 1, 4), depth) ** 2

    text = f"""
        design d[4] in [0.5, 10] start 5
        random depth[4] ~ Normal(mean=d, cov=0.02)
        random tip_load ~ Gumbel(mean=200, cov=0.15)
        random spread_load ~ Normal(mean=500, cov=0.1)
        random strength ~ LogNormal(mean=300, cov=0.07)
        external stress[{nodes}] = stresses(depth, tip_load, spread_load)
        limit yielding fails when stress > strength
        minimize d[1] / 2 + d[2] + d[3] + d[4] / 2
        require beta(yielding) >= 3
    """
    return reldsl.loads(text, functions={"stresses": stresses})


def chain(links):
    """Each link's stress depends on its own area and the next one's, and only slightly on the rest."""

    def stresses(area):
        return np.linspace(9, 11, links) / (area + 0.2 * np.append(area[1:], 3) + 0.01 * area.mean())

    text = f"""
        design d[{links}] in [1, 6] start 4
        random area[{links}] ~ Normal(mean=d, std=0.1)
        external stress[{links}] = stresses(area)
        limit breaking fails when stress > 3
        minimize sum(d)
        require beta(breaking) >= 3
    """
    return reldsl.loads(text, functions={"stresses": stresses})
