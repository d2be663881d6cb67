"""Runs what the README and the docs show, and follows their links.

The blocks of a page run in order, in a scratch folder that holds a copy of models/:

- `title="NAME"` on any block saves it under that name;
- a `rel` block must load, and untitled `python` blocks run in one namespace;
- in a `console` block, each `$ reldsl ...` must print what follows it, and `$ echo $?` shows its exit status.
  A line `...` skips lines, a decimal number may be off by 2 %, and counts of calls may differ.
"""

import io
import math
import re
import shlex
import shutil
import sys
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from urllib.parse import unquote, urlsplit

import matplotlib
import pytest
from markdown_it import MarkdownIt

import reldsl
from reldsl.cli.main import app

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "models" / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
DECIMAL = re.compile(r"(\d+\.\d+(?:e[+-]?\d+)?|\d+e[+-]?\d+)")
COUNT = re.compile(r"\d[\d,]*")

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


def tokens_of(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def comparable(text):
    """The lines that are not blank, with single spaces and without their counts of calls."""
    lines, calls_end = [], None
    for line in text.splitlines():
        if heading := re.search(r"  calls(?=  |$)", line):
            calls_end = heading.end()
        elif not line.strip():
            calls_end = None
            continue
        elif calls_end is not None:
            line = re.sub(rf"(?<= ){COUNT.pattern}$", "N", line[:calls_end]) + line[calls_end:]
        lines.append(re.sub(rf"{COUNT.pattern}(?= (?:solver )?calls)", "N", " ".join(line.split())))
    return lines


def same_line(shown, printed):
    ours, theirs = DECIMAL.split(shown), DECIMAL.split(printed)
    numbers = zip(ours[1::2], theirs[1::2], strict=False)
    return ours[::2] == theirs[::2] and all(math.isclose(float(a), float(b), rel_tol=0.02) for a, b in numbers)


def same_lines(shown, printed):
    if not shown:
        return not printed
    if shown[0] == "...":
        return any(same_lines(shown[1:], printed[skipped:]) for skipped in range(len(printed) + 1))
    return bool(printed) and same_line(shown[0], printed[0]) and same_lines(shown[1:], printed[1:])


def matches(shown, printed):
    return same_lines(comparable(shown), comparable(printed))


def run_reldsl(arguments):
    screen = io.StringIO()
    with redirect_stdout(screen), redirect_stderr(screen), pytest.raises(SystemExit) as end:
        app(arguments, prog_name="reldsl")
    return screen.getvalue(), end.value.code


def check_console(text, place):
    status = None
    for entry in re.split(r"^\$ ", text.replace("\\\n", ""), flags=re.MULTILINE)[1:]:
        command, _, shown = entry.partition("\n")
        words = shlex.split(command, comments=True)
        if words[0] == "reldsl":
            printed, status = run_reldsl(words[1:])
        elif words == ["echo", "$?"]:
            printed = str(status)
        else:
            continue
        assert matches(shown, printed), f"{place}: `{command}` printed\n{printed}"


def run_block(page, block, namespace):
    language, first_line = (block.info.split() or [""])[0], block.map[0] + 1
    title = re.search(r'title="([^"]+)"', block.info)
    if title:
        Path(title[1]).parent.mkdir(parents=True, exist_ok=True)
        Path(title[1]).write_text(block.content, encoding="utf-8")
    if language == "rel":
        reldsl.load(title[1]) if title else reldsl.loads(block.content)
    elif language == "python" and not title:
        # The blank lines make a traceback point at the page's own line.
        exec(compile("\n" * first_line + block.content, str(page), "exec"), namespace)
    elif language == "console" and not title:
        check_console(block.content, f"{page.name}:{first_line}")


@every_page
def test_the_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "models", tmp_path / "models", ignore=shutil.ignore_patterns("*.journal*", "__pycache__"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    matplotlib.use("Agg")
    namespace = {"__name__": "__main__"}
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", reldsl.RelWarning)
        for block in (token for token in tokens_of(page) if token.type == "fence"):
            run_block(page, block, namespace)


def anchors_of(page):
    """As GitHub makes them from the headings."""
    tokens = tokens_of(page)
    headings = [tokens[place + 1].content for place, token in enumerate(tokens) if token.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    inline = [child for token in tokens_of(page) for child in token.children or ()]
    for written in filter(None, (child.attrGet("href") or child.attrGet("src") for child in inline)):
        link = urlsplit(written)
        if link.scheme:
            continue
        target = page.parent / unquote(link.path) if link.path else page
        if not target.exists() or (
            link.fragment and target.suffix == ".md" and unquote(link.fragment) not in anchors_of(target)
        ):
            yield written


@every_page
def test_relative_links_resolve(page):
    assert list(broken_links(page)) == []


def test_a_missing_file_or_heading_is_a_broken_link(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# The `std:` prefix\n[a](#the-std-prefix) [b](page.md#other) ![c](gone.png) `[d](code.md)`")
    assert list(broken_links(page)) == ["page.md#other", "gone.png"]


TABLE = "target  pf  status   calls\ng  1.00e-03  ok     10,704\n\nlevel 3"


@pytest.mark.parametrize(
    ("shown", "is_accepted"),
    [
        (TABLE, True),
        (TABLE.replace("1.00e-03", "9.90e-04"), True),
        (TABLE.replace("10,704", "   812"), True),
        ("...\nlevel 3", True),
        ("target  pf  status   calls\n...", True),
        (TABLE.replace("1.00e-03", "1.03e-03"), False),
        (TABLE.replace("1.00e-03", "-1.0e-03"), False),
        (TABLE.replace("ok     ", "warning"), False),
        (TABLE.replace("level 3", "level 4"), False),
        ("level 3", False),
        ("...\nlevel 3\nmore", False),
        ("", False),
    ],
)
def test_shown_output_may_differ_only_in_last_digits_and_calls(shown, is_accepted):
    assert matches(shown, TABLE) == is_accepted
