"""Long and deep models meet no recursion limit, and damaged ones give only ModelError."""

import pickle
import random
import re
from pathlib import Path

import pytest
from scipy.special import ndtr

import reldsl

N = 3000
DEEP = {
    "sum": f"limit g = {N}" + " - x" * N,
    "lets": "let a0 = x\n" + "".join(f"let a{i + 1} = a{i} + 1\n" for i in range(N)) + f"limit g = {N + 1} - a{N}",
    "functions": "function f0(a) = a\n"
    + "".join(f"function f{i + 1}(a) = f{i}(a) + 1\n" for i in range(N))
    + f"limit g = {N + 1} - f{N}(x)",
    "signs": "limit g = 1 " + "-" * (N + 1) + "x",
    "powers": "limit g = 1 - x" + "^1" * N,
    "branches": "limit g = " + "".join(f"if x < {-10 - i} then 1 else " for i in range(N // 2)) + "1 - x",
    "brackets": "limit g = " + "(" * 200 + "1 - x" + ")" * 200,
}


@pytest.mark.parametrize("name", DEEP)
def test_depth_is_no_limit(name):
    model = pickle.loads(pickle.dumps(reldsl.loads(f"random x ~ Normal(0, 1)\n{DEEP[name]}")))
    assert model.analyze(method="form", check=False).beta.item() == pytest.approx(1)
    assert model.analyze(method="monte_carlo", samples=2000).pf.item() == pytest.approx(ndtr(-1), abs=0.035)


def test_functions_that_double_are_refused_before_they_are_expanded():
    text = "function f0(a) = a + 1\n" + "".join(f"function f{i + 1}(a) = f{i}(f{i}(a))\n" for i in range(60))
    with pytest.raises(reldsl.ModelError, match="1,000,000 operations"):
        reldsl.loads(text + "let y = f60(1)")


def test_an_array_at_the_limit_loads():
    assert reldsl.loads("random x[1000000] ~ Normal(0, 1)\nlimit g = sum(x)").targets == ["g"]


PIECES = [
    *"()[],.=~:-^/*<>01",
    *("..", "-1", "0.5", "inf", "1e308", "1e-320", "pi", "true", "if", "then", "else", "for", "in", "and", "not"),
    *("[1, 2]", "[m]", "[degC]", "[%]", "[deg]", '"a"', "\n", "sum(", "pf(", "beta(", "[1]", "[2]", "0 *"),
]


def damaged(text, chance):
    words = re.findall(r"[\w.]+|\s+|.", re.sub("#.*", "", text))
    filled = [at for at, word in enumerate(words) if word.strip()]
    for at in chance.sample(filled, chance.choice([1, 1, 2, 3])):
        other = chance.choice(PIECES) if chance.random() < 0.5 else words[chance.choice(filled)]
        words[at] = chance.choice(["", other, other, f"{words[at]} {other}"])
    return "".join(words)


@pytest.mark.filterwarnings("error")
def test_a_damaged_model_loads_or_gives_a_model_error():
    chance, refused = random.Random(0), 0
    texts = [path.read_text(encoding="utf-8") for path in sorted(Path(__file__).parents[1].glob("cases/*/*.rel"))]
    for _ in range(600):
        try:
            reldsl.loads(damaged(chance.choice(texts), chance))
        except reldsl.ModelError as error:
            refused += all(found.line >= 1 and found.column >= 1 and found.message for found in error.diagnostics)
    assert refused > 400
