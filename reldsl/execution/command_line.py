"""Works out, for a command that runs in a scratch folder, which files it needs and where it finds them."""

from __future__ import annotations

import os
import shlex
import shutil
from dataclasses import dataclass, field
from pathlib import Path

from reldsl.errors import UsageError
from reldsl.execution.solver_spec import CommandSource
from reldsl.execution.source_files import files_under, is_script, with_helpers


@dataclass
class CommandLine:
    """`copies` maps a name in the scratch folder to its original, the template included.

    `scripts` run from where they lie, so that they find their own helpers. `outside` holds the other words that are
    paths beyond the model's folder, which the command may read or write, and `program` is the one found on PATH.
    """

    words: list[str] = field(default_factory=list)
    copies: dict[str, Path] = field(default_factory=dict)
    scripts: list[Path] = field(default_factory=list)
    outside: list[Path] = field(default_factory=list)
    program: Path | None = None

    def copied_files(self) -> list[Path]:
        """The originals of all files in the scratch folder, those within copied folders included."""
        return [file for original in self.copies.values() for file in files_under(original)]

    def all_scripts(self) -> list[Path]:
        """The scripts that are run or copied, and their helpers."""
        return with_helpers([*self.scripts, *filter(is_script, self.copied_files())])


def resolve_command(source: CommandSource) -> CommandLine:
    """The words to run and the files to copy for a command as written. Raises UsageError if it is wrong."""
    line = CommandLine()
    for path in filter(None, (source.template, *source.files)):
        if not (os.path.isfile(path) if path == source.template else os.path.exists(path)):
            raise UsageError(f"the solver's file {path} does not exist; its path is relative to the model file")
        _copy(line, _absolute(path))
    if source.output is not None:
        output = Path(source.output)
        if output.is_absolute() or ".." in output.parts or not output.parts:
            raise UsageError(f"output '{source.output}' must name a file inside the command's scratch folder")
        if output.parts[0] in line.copies:
            raise UsageError(f"output '{source.output}' is also copied in, so an old result could pass for a new one")
    program, *arguments = _split(source.command)
    line.words = [_place_program(line, source, program)]
    for word in arguments:
        option, equals, value = word.partition("=") if word.startswith("-") else ("", "", word)
        line.words.append(option + equals + _place(line, source, value))
    return line


def _split(command: str) -> list[str]:
    try:
        words = shlex.split(command.replace("\\", "\\\\") if os.name == "nt" else command)
    except ValueError as error:
        raise UsageError(f"the command {command!r} cannot be split into words: {str(error).lower()}") from None
    if not words or "\0" in command:
        raise UsageError(f"the command {command!r} names no program")
    return words


def _place_program(line: CommandLine, source: CommandSource, word: str) -> str:
    path, installed = _absolute(source.folder / word), None if os.path.dirname(word) else shutil.which(word)
    if path in line.copies.values():
        return os.path.join(os.curdir, path.name)
    if os.path.isfile(path) and (os.access(path, os.X_OK) or not installed):
        line.scripts.append(path)
        return str(path)
    line.program = Path(installed) if installed else None
    return word


def _place(line: CommandLine, source: CommandSource, word: str) -> str:
    path = _absolute(source.folder / word)
    if path in line.copies.values():
        return path.name
    if os.path.normpath(word) in (*line.copies, source.output and os.path.normpath(source.output)):
        return word
    if os.path.isfile(path) and is_script(path):
        line.scripts.append(path)
        return str(path)
    if os.path.isabs(word):
        line.outside.append(path)
    elif os.path.isfile(path):
        _copy(line, path)
        return path.name
    return word


def _copy(line: CommandLine, path: Path) -> None:
    if line.copies.setdefault(path.name, path) != path:
        raise UsageError(f"{line.copies[path.name]} and {path} would have the same name in the scratch folder")


def _absolute(path: Path) -> Path:
    # Links are not followed: the python of a virtual environment is one.
    return Path(os.path.abspath(path))
