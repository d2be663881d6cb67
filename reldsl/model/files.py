"""A model's files: the main one and all that it imports."""

from __future__ import annotations

import hashlib
import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import networkx as nx

from reldsl.errors import Diagnostic, LocatedError, ModelError, NoValue, Span, UndefinedModel, did_you_mean, printable
from reldsl.language import syntax
from reldsl.language.parser import ParsedFile, parse
from reldsl.language.source import MOST_BYTES, Source, start_of
from reldsl.resources import shipped_folder

LIBRARY_PREFIX = "std:"


@dataclass(eq=False)
class Module:
    """One file. `prefix` qualifies its names (`steel.`); `imports` maps an alias to None where its import failed."""

    parsed: ParsedFile
    folder: Path
    path: Path | None
    label: str
    prefix: str = ""
    imported_from: tuple[Span, ...] = ()
    imports: dict[str, Module | None] = field(default_factory=dict)

    @property
    def source(self) -> Source:
        return self.parsed.source


@dataclass(frozen=True)
class ModelFiles:
    """The main file comes first. `errors` are those of reading, parsing and importing."""

    modules: tuple[Module, ...]
    errors: tuple[LocatedError, ...]

    @property
    def main(self) -> Module:
        return self.modules[0]

    @cached_property
    def sha256(self) -> str:
        """Of the main text, followed by each imported text behind a zero byte."""
        return hashlib.sha256("\0".join(module.source.text for module in self.modules).encode()).hexdigest()

    @cached_property
    def _by_name(self) -> dict[str, Module]:
        return {module.source.name: module for module in self.modules}

    def excerpt(self, span: Span) -> str:
        """The text of a span in any of the files, on one line."""
        return self._by_name[span.file].source.excerpt(span)

    def diagnose(self, errors: list[LocatedError]) -> ModelError:
        """In reading order, each once."""
        rank = {name: place for place, name in enumerate(self._by_name)}
        distinct = {(rank[error.span.file], *error.span[1:3], error.problem): error for error in errors}
        modules = [(distinct[key], self.modules[key[0]]) for key in sorted(distinct)]
        kind = UndefinedModel if all(isinstance(error, NoValue) for error in errors) else ModelError
        return kind(module.source.diagnose(error, module.imported_from) for error, module in modules)

    def __reduce__(self) -> tuple[object, ...]:
        # Texts travel and are parsed again: a syntax tree may be too deep to pickle, and the files may be gone.
        number = {module: place for place, module in enumerate(self.modules)}
        fields = [(m.source, m.folder, m.path, m.label, m.prefix, m.imported_from) for m in self.modules]
        imports = [{alias: number[inner] for alias, inner in m.imports.items() if inner} for m in self.modules]
        return _restored, (fields, imports)


def _restored(fields: list[tuple[Any, ...]], imports: list[dict[str, int]]) -> ModelFiles:
    modules = [Module(parse(source), *others) for source, *others in fields]
    for module, own in zip(modules, imports, strict=True):
        module.imports = {alias: modules[place] for alias, place in own.items()}
    return ModelFiles(tuple(modules), ())


def locate(written: str, folder: Path) -> Path:
    """The file that an import names. Either kind of slash works on every system."""
    written = written.replace("\\", "/")
    if written.startswith(LIBRARY_PREFIX):
        return shipped_folder("models") / written.removeprefix(LIBRARY_PREFIX)
    return folder / written


def from_path(given: str | os.PathLike[str]) -> ModelFiles:
    """The file at a path, or at `std:NAME`, with its imports. Raises ModelError if it cannot be read."""
    name = os.fsdecode(given)
    path = locate(name, Path()) if name.startswith(LIBRARY_PREFIX) else Path(name)
    try:
        source = _read(path, name, start_of(name), name)
    except LocatedError as error:
        raise ModelError([Diagnostic(error.span, error.problem, error.hint)]) from None
    return _with_imports(source, Path(os.path.realpath(path)))


def from_text(text: str, name: str = "<string>", path: Path | None = None) -> ModelFiles:
    """Imports are relative to `path`, or without one to the working folder."""
    try:
        source = Source.from_text(name, text)
    except LocatedError as error:
        raise ModelError([Diagnostic(error.span, error.problem, error.hint)]) from None
    return _with_imports(source, path and Path(os.path.realpath(path)))


def _read(path: Path, name: str, blame: Span, written: str) -> Source:
    try:
        if os.path.isdir(path):
            raise LocatedError(blame, f"'{written}' is a folder", "name a .rel file")
        return Source.read(path, name)
    except LocatedError as error:
        if error.span.file == blame.file:
            raise
        raise LocatedError(blame, f"cannot import '{written}': {error.problem}", error.hint) from None
    except FileNotFoundError:
        usual = "" if blame == start_of(name) else "the path is relative to the importing file"
        usual = "'reldsl examples' lists the library's files" if written.startswith(LIBRARY_PREFIX) else usual
        raise LocatedError(
            blame, f"there is no file '{written}'", did_you_mean(path.name, _models_in(path.parent)) or usual
        ) from None
    except (OSError, ValueError) as error:
        raise LocatedError(blame, f"cannot read '{written}': {getattr(error, 'strerror', None) or error}") from None


def _models_in(folder: Path) -> list[str]:
    try:
        return [path.name for path in folder.glob("*.rel") if os.path.isfile(path)]
    except OSError:
        return []


def _with_imports(source: Source, path: Path | None) -> ModelFiles:
    main = Module(parse(source), path.parent if path else Path.cwd(), path, path.name if path else source.name)
    modules = [main]
    errors: list[LocatedError] = []
    by_path = {path: main}
    imports: nx.DiGraph[Module] = nx.DiGraph()
    # Breadth first, so that a file reached twice is named by its shortest route.
    for module in modules:
        errors += module.parsed.errors
        for statement in module.parsed.statements:
            if not isinstance(statement, syntax.Import):
                continue
            alias = statement.head.name
            try:
                if alias in module.imports:
                    raise LocatedError(statement.head.span, f"'{alias}' already names an import", "choose another name")
                module.imports[alias] = None
                found = _imported(module, statement, by_path)
                if found not in modules:
                    _refuse_if_too_long([*modules, found], statement)
                    modules.append(found)
                _refuse_cycle(imports, module, found, statement)
                module.imports[alias] = found
            except LocatedError as error:
                errors.append(error)
    return ModelFiles(tuple(modules), tuple(errors))


def _imported(importer: Module, statement: syntax.Import, by_path: dict[Path | None, Module]) -> Module:
    written = statement.path.value.replace("\\", "/")
    path = locate(written, importer.folder)
    # Reading a pipe or a device might never end.
    if "\0" in written or (os.path.exists(path) and not path.is_dir() and not path.is_file()):
        raise LocatedError(statement.path.span, f"'{printable(written)}' is not an ordinary file")
    path = Path(os.path.realpath(path))
    if path not in by_path:
        name, label = (_beside(base, written) for base in (importer.source.name, importer.label))
        source = _read(path, name, statement.path.span, written)
        prefix, chain = f"{importer.prefix}{statement.head.name}.", (statement.span, *importer.imported_from)
        by_path[path] = Module(parse(source), path.parent, path, label, prefix, chain)
    return by_path[path]


def _beside(importer: str, written: str) -> str:
    if written.startswith(LIBRARY_PREFIX):
        return written
    prefix = LIBRARY_PREFIX if importer.startswith(LIBRARY_PREFIX) else ""
    return prefix + os.path.normpath(os.path.join(os.path.dirname(importer.removeprefix(prefix)), written))


def _refuse_if_too_long(modules: list[Module], statement: syntax.Import) -> None:
    if sum(len(module.source.text) for module in modules) > MOST_BYTES:
        raise LocatedError(statement.path.span, "with this import the model is over the limit of 10 MB of text")


def _refuse_cycle(imports: nx.DiGraph[Module], importer: Module, found: Module, statement: syntax.Import) -> None:
    imports.add_nodes_from([importer, found])
    if nx.has_path(imports, found, importer):
        ring = " -> ".join(module.label for module in [*nx.shortest_path(imports, found, importer), found])
        hint = "move what they share into a file that imports neither"
        raise LocatedError(statement.path.span, f"these files import each other in a cycle: {ring}", hint)
    imports.add_edge(importer, found)
