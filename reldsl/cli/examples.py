"""`reldsl examples`: lists the shipped library, and copies a model out of it."""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterator
from pathlib import Path

from reldsl.api import bound_model, load
from reldsl.cli import output
from reldsl.errors import UsageError, did_you_mean, printable
from reldsl.execution.command_line import resolve_command
from reldsl.execution.solver_spec import CommandSource, PythonSource
from reldsl.execution.source_files import file_names_in, with_helpers
from reldsl.language import syntax
from reldsl.language.parser import parse
from reldsl.language.source import Source
from reldsl.model.binding import BoundModel
from reldsl.model.files import LIBRARY_PREFIX
from reldsl.resources import shipped_folder


def list_examples() -> int:
    """Prints each library model's name and title. Gives the exit status."""
    library = _library()
    width = max(map(len, library))
    for name, path in library.items():
        print(f"{name:{width}}  {_title(path)}".rstrip())
    print("\nCopy one with: reldsl examples NAME [DEST]. The last part of a name is enough.")
    return output.HOLDS


def copy_example(name: str, destination: Path | None) -> int:
    """Nothing is written unless every file has a free place, or is there already."""
    path = _find(name)
    model = bound_model(load(path))
    places = _places(path, _companions(model), destination or Path())
    missing = [original for original, place in places.items() if not os.path.lexists(place)]
    try:
        for original, place in places.items():
            if original not in missing and not (place.is_file() and place.read_bytes() == original.read_bytes()):
                raise UsageError(f"'{place}' exists and differs, so nothing was copied; name another destination")
        for original, place in places.items():
            if original in missing:
                _write_new(original, place)
            print(f"{'wrote' if original in missing else 'already there:'} {printable(str(place))}")
    except OSError as error:
        raise UsageError(f"cannot copy to '{error.filename or destination}': {error.strerror}") from None
    if model.targets or model.analyses or model.objective:
        consent = " --allow-external" if any(solver.source for solver in model.solvers) else ""
        print(f"Run it with: reldsl run {printable(shlex.quote(str(places[path])))}{consent}")
    return output.HOLDS


def _library() -> dict[str, Path]:
    """By path without the suffix; the lessons come first."""
    folder = shipped_folder("models").resolve()
    names = {path.relative_to(folder).with_suffix("").as_posix(): path for path in folder.rglob("*.rel")}
    order = sorted(names, key=lambda name: ("/" in name, not name.startswith("lessons/"), name))
    return {name: names[name] for name in order}


def _title(path: Path) -> str:
    statements = parse(Source.read(path, path.name)).statements
    return next((statement.text for statement in statements if isinstance(statement, syntax.Title)), "")


def _find(given: str) -> Path:
    library = _library()
    wanted = given.replace("\\", "/").lower().removeprefix(LIBRARY_PREFIX).removeprefix("models/").removesuffix(".rel")
    if wanted in library:
        return library[wanted]
    found = [name for name in library if name.endswith(f"/{wanted}")]
    if len(found) == 1:
        return library[found[0]]
    if found:
        raise UsageError(f"several examples are called '{given}'; choose from {', '.join(found)}")
    containing = [name for name in library if wanted and wanted in name]
    if containing:
        hint = f"did you mean {' or '.join(map(repr, containing))}?" if len(containing) <= 4 else ""
    else:
        hint = did_you_mean(wanted, library if "/" in wanted else [path.stem for path in library.values()])
    raise UsageError(f"there is no example '{given}'; {hint or 'reldsl examples lists them all'}")


def _companions(model: BoundModel) -> list[Path]:
    """The library's files that a copy cannot do without. What it imports by `std:` is found from anywhere."""
    imported = [module for module in model.files.modules[1:] if not module.label.startswith(LIBRARY_PREFIX)]
    paths = [module.path for module in imported if module.path]
    paths += [path for solver in model.solvers if solver.source for path in _solver_files(solver.source)]
    library = shipped_folder("models").resolve()
    return sorted({path for path in map(Path.resolve, paths) if path.is_relative_to(library) and path.is_file()})


def _solver_files(source: PythonSource | CommandSource) -> Iterator[Path]:
    if isinstance(source, PythonSource):
        scripts = [source.path]
    else:
        line = resolve_command(source)
        scripts = line.scripts
        yield from line.copied_files()
    for script in with_helpers(scripts):
        yield script
        yield from (script.parent / name for name in file_names_in(script))


def _places(model: Path, companions: list[Path], destination: Path) -> dict[Path, Path]:
    """Where each file goes. They keep their places relative to each other."""
    root = Path(os.path.commonpath([path.parent for path in (model, *companions)]))
    if destination.suffix.lower() != ".rel" or os.path.isdir(destination):
        return {path: destination / path.relative_to(root) for path in (model, *companions)}
    places = {path: destination.parent / path.relative_to(root) for path in companions}
    if root != model.parent or destination in places.values():
        raise UsageError(f"'{model.stem}' cannot find its other files from '{destination}'; name a folder")
    return {model: destination, **places}


def _write_new(original: Path, place: Path) -> None:
    place.parent.mkdir(parents=True, exist_ok=True)
    with place.open("xb") as file:
        file.write(original.read_bytes())
    # An installed library may be read-only, so only the right to execute carries over.
    place.chmod(place.stat().st_mode | original.stat().st_mode & 0o111)
