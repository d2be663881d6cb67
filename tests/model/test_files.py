"""Files as people save them, and imports."""

import os
import pickle

import pytest

import reldsl

TEXT = 'model "Träger"\nrandom Rä: µm ~ Normal(mean=10, std=2)  # ±\nlimit g = Rä - 4e-3 [mm]\n'


def beta(model):
    return model.analyze(method="form", check=False).beta.item()


@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        *(
            TEXT.replace(old, new).encode()
            for old, new in [
                *[("\n", "\r\n"), ("\n", "\r"), ("\n", "\n    "), (" ", "\t"), (" ", "\xa0"), ("]\n", "]")],
                *[("-", "−"), ("-", "–"), ('"Träger"', "“Träger”"), ("= Rä", "= Ra\u0308"), ("g =", "g\u200b =")],
            ]
        ),
    ],
    ids=range(18),
)
def test_a_file_however_it_was_saved(data, tmp_path):
    (tmp_path / "m.rel").write_bytes(data)
    model = reldsl.load(tmp_path / "m.rel")
    assert (model.title, beta(model)) == ("Träger", pytest.approx(3))


@pytest.fixture
def library(tmp_path):
    (tmp_path / "lib").mkdir()
    files = {
        "lib/steel.rel": 'import "grades.rel" as grades\nconst fy_k = grades.base\nrandom fy ~ Normal(fy_k, 10)',
        "lib/grades.rel": "const base = 100",
        "lib/bar.rel": 'import "../lib/steel.rel" as s\nconst k = 2\nfunction capacity(n) = n * k * s.fy',
        "m.rel": 'import "lib/bar.rel" as bar\nimport "lib/steel.rel" as steel\nconst k = 99\n'
        "limit g = bar.capacity(1) - steel.fy - 70",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def test_a_file_reached_twice_is_one_set_of_variables(library):
    result = reldsl.load(library / "m.rel").analyze(method="form", check=False)
    assert (result["variable"].values.tolist(), result.beta.item()) == (["steel.fy"], pytest.approx(3))


@pytest.mark.parametrize("name", ["steel.fy_k", "bar.s.fy_k", "steel.grades.base", "bar.s.grades.base"])
def test_an_imported_constant_is_set_by_any_route(name, library):
    assert beta(reldsl.load(library / "m.rel").with_values({name: 90})) == pytest.approx(2)


def test_the_hash_and_the_stored_text_cover_imports(library):
    def attributes():
        return reldsl.load(library / "m.rel").analyze(method="form", check=False).attrs

    before = attributes()
    (library / "lib/grades.rel").write_text("const base = 101")
    after = attributes()
    assert [before[key] == after[key] for key in before if "sha256" in key] == [False]
    assert "const base = 101" in "".join(map(str, after.values()))


def test_a_pipe_is_not_read(library):
    (library / "lib/grades.rel").unlink()
    os.mkfifo(library / "lib/grades.rel")
    with pytest.raises(reldsl.ModelError, match="not an ordinary file"):
        reldsl.load(library / "m.rel")


def test_a_pickled_model_needs_its_files_no_more(library):
    data = pickle.dumps(reldsl.load(library / "m.rel").with_values({"steel.fy_k": 90}))
    (library / "lib/grades.rel").unlink()
    assert beta(pickle.loads(data)) == pytest.approx(2)
