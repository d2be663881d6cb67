"""Calls a solver that is a program: one point a call, each in a scratch folder of its own."""

from __future__ import annotations

import json
import re
import shutil
import signal
import stat
import tempfile
from pathlib import Path
from typing import Any

from reldsl.arrays import Floats
from reldsl.errors import AnalysisError, UsageError
from reldsl.execution.command_line import resolve_command
from reldsl.execution.exchange import Reply, SolverFault, join_outputs, last_lines, named_values
from reldsl.execution.identity import Identity
from reldsl.execution.processes import run_supervised
from reldsl.execution.solver_spec import CommandSource, SolverSpec, element_names
from reldsl.execution.source_files import WatchedFiles, data_digest, file_digest, file_names_in, files_under
from reldsl.execution.template import Template

_READ_BYTES = 32_000_000
"""Only the end of a solver's output is read: the answer comes last, and a log may not fit the memory."""
_OBJECT_START = re.compile(r'\{\s*"')
_SHELL_WORDS = {"|", "||", "&&", ";", "<", ">", ">>", "2>&1"}


class CommandCall:
    """The command of one solver. Raises UsageError if its files or its template will not do."""

    points_per_call = 1

    def __init__(self, spec: SolverSpec, source: CommandSource) -> None:
        self.spec, self.name, self._source = spec, spec.name, source
        if source.timeout is not None and not source.timeout > 0:
            raise UsageError(f"the timeout of the solver '{spec.name}' must be a positive number of seconds")
        self._line = resolve_command(source)
        try:
            self._scripts = self._line.all_scripts()
            self._files = WatchedFiles([*self._line.copied_files(), *self._scripts])
            self._template = Template(source.template, spec.arguments) if source.template else None
        except OSError as error:
            raise UsageError(f"a file of the solver '{spec.name}' cannot be read: {error}") from None

    def columns(self) -> list[str]:
        """The name of each element of an answer."""
        return element_names(self.spec.outputs)

    def identify(self) -> Identity:
        """Digests of the command, its program and every file that it is known to read."""
        source, identity = self._source, Identity(needs_guard=self._template.needs_guard if self._template else None)
        template = source.template and source.template.name
        identity.add("command", json.dumps([source.command, template, source.output]), fixed=True)
        identity.add("program", file_digest(self._line.program) if self._line.program else "", fixed=True)
        for path, digest in self._files.digests.items():
            identity.add(f"file {self._label(path)}", digest, fixed=True)
        named = [script.parent / name for script in self._scripts for name in file_names_in(script)]
        for path in (*named, *self._line.outside):
            identity.add(f"data {self._label(path)}", data_digest(path))
        return identity

    def _label(self, path: Path) -> str:
        """Relative where it can be, so that a folder may be moved with its journal."""
        folder = self._source.folder.absolute()
        return "|".join((path.relative_to(folder) if path.is_relative_to(folder) else path).parts)

    def evaluate(self, points: Floats, batch: str) -> Reply:
        """Runs the command at the one row of `points`. Raises SolverFault if it gives no answer."""
        self._check_files()
        try:
            with tempfile.TemporaryDirectory(prefix="reldsl-", ignore_cleanup_errors=True) as scratch:
                reply = self._run(points[0], Path(scratch), batch)
        except OSError as error:
            raise SolverFault(f"could not be run in a scratch folder: {error}") from error
        self._check_files()
        return reply

    def _check_files(self) -> None:
        if path := self._files.changed():
            raise AnalysisError(
                f"{path}, a file of the solver '{self.name}', changed or went missing during the run; "
                "run again, so that all results come from one solver"
            )

    def _run(self, point: Floats, folder: Path, batch: str) -> Reply:
        self._fill_folder(folder / "work", point)
        (folder / "stdin").write_text(json.dumps(dict(named_values(self.spec.arguments, point))) + "\n")
        ending = run_supervised(self._line.words, folder, self._source.timeout, batch)
        printed = _read_end(folder / "stdout")
        log = "\n".join(filter(None, map(last_lines, (printed, _read_end(folder / "stderr")))))
        try:
            if ending != "0":
                raise SolverFault(self._in_words(ending))
            return Reply(join_outputs(self.spec.outputs, self._answer(printed, folder / "work")), log)
        except SolverFault as fault:
            shell = _SHELL_WORDS.intersection(self._line.words)
            hint = f" (no shell is used, so '{min(shell)}' is a plain argument; put it in a script)" if shell else ""
            raise SolverFault(fault.problem + hint, log) from None

    def _fill_folder(self, work: Path, point: Floats) -> None:
        work.mkdir()
        for name, original in self._line.copies.items():
            for file in files_under(original):
                copy = work / name / file.relative_to(original)
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, copy)
                copy.chmod(stat.S_IMODE(file.stat().st_mode) | stat.S_IWUSR)
        if self._template and self._source.template:
            (work / self._source.template.name).write_bytes(self._template.fill(point))

    def _answer(self, printed: str, work: Path) -> dict[str, Any]:
        output = self._source.output
        if output is not None and not (work / output).is_file():
            raise SolverFault(f"wrote no file '{output}'")
        text = printed if output is None else _read_end(work / output)
        answer = _last_object(text, {slot.name for slot in self.spec.outputs})
        if answer is None:
            example = ", ".join(f'"{slot.name}": {"[...]" if slot.size else "..."}' for slot in self.spec.outputs)
            where = "printed" if output is None else f"wrote to '{output}'"
            raise SolverFault(f"{where} no JSON object such as {{{example}}}")
        return answer

    def _in_words(self, ending: str) -> str:
        if ending == "timeout":
            return f"timed out after {self._source.timeout:g} s and was stopped"
        if ending.isdigit():
            return f"ended with exit status {ending}"
        if ending.startswith("-"):
            return f"was killed by signal {ending[1:]} ({signal.strsignal(int(ending[1:]))})"
        if ending in ("stopped", ""):
            return "was stopped"
        return (
            f"could not start '{self._line.words[0]}': {ending}; the program must be executable (a script needs a "
            "#! line) and lie on PATH or beside the model"
        )


def _read_end(path: Path) -> str:
    if not path.exists():
        return ""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _READ_BYTES))
        return file.read().decode(errors="replace")


def _last_object(text: str, names: set[str]) -> dict[str, Any] | None:
    """The last JSON object that names an output or, if none does, the last of all."""
    decoder, position = json.JSONDecoder(parse_int=float), 0
    named = other = None
    while start := _OBJECT_START.search(text, position):
        try:
            found, position = decoder.raw_decode(text, start.start())
        except (ValueError, RecursionError):
            position = start.end()
            # A broken final answer must not let an earlier iterate stand in for it.
            line = text[start.start() : position + 10_000].partition("}")[0]
            if any(f'"{name}"' in line for name in names):
                named = other = None
            continue
        named, other = (found, other) if names & found.keys() else (named, found)
    return named or other
