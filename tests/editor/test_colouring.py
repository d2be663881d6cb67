import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pygments.lexers import get_lexer_for_filename
from pygments.token import Keyword, Name

from reldsl.editor import lexer
from reldsl.language import format_roles, scanner
from reldsl.language.parser import keywords, parse
from reldsl.language.source import Source
from reldsl.model.distributions import DISTRIBUTION_NAMES
from reldsl.model.functions import FUNCTION_NAMES, PREDEFINED
from reldsl.model.names import GATES
from reldsl.model.ranges import FUZZY_SHAPES

EXTENSION = Path(__file__).parents[2] / "editors" / "vscode"
CONTRIBUTED = json.loads((EXTENSION / "package.json").read_text())["contributes"]
GRAMMAR = json.loads((EXTENSION / CONTRIBUTED["grammars"][0]["path"]).read_text(encoding="utf-8"))
LAWS = {*DISTRIBUTION_NAMES, *FUZZY_SHAPES}
# Keywords are in capitals here, and `$` is any name.
EVERY_FORM = """MODEL "title"
IMPORT "a.rel" AS $
CONST $ = TRUE OR FALSE
RANDOM $ ~ f($, $=$) TRUNCATED [$, $]
CORRELATE $, $ = $
INTERVAL $: m IN [$, $]
FUZZY $[$] ~ f($)
DESIGN $ IN [0, 1] START $
LET $ = IF $ AND NOT $ THEN $ ELSE $.$ +
    $ * f($ FOR $ IN $..$) +
    $
FUNCTION $($) = $
EXTERNAL $, $ = $($)
    FROM $($)
LIMIT $ FAILS WHEN $ > $
LIMIT $: m FAILS WITH PROBABILITY $
SYSTEM $ = $
MINIMIZE $
MAXIMIZE -$
REQUIRE $ <= $
ANALYSIS $ = $($) OVER $ IN $"""


def textmate_scopes(text):
    """TextMate's rule for a grammar of plain matches: on each line the earliest match wins, then the first listed."""
    rules = [GRAMMAR["repository"][pattern["include"][1:]] for pattern in GRAMMAR["patterns"]]
    for line in text.splitlines():
        at = 0
        while hits := [(hit, rule) for rule in rules if (hit := re.compile(rule["match"]).search(line, at))]:
            hit, rule = min(hits, key=lambda pair: pair[0].start())
            scopes = rule.get("captures", {"0": rule})
            yield from ((hit[int(group)], scope["name"]) for group, scope in scopes.items() if hit[int(group)])
            at = hit.end()


def by_textmate(text, *prefixes):
    return [part for part, scope in textmate_scopes(text) if scope.startswith(prefixes)]


def by_pygments(text, *colours):
    return [part for colour, part in lexer.RelLexer().get_tokens(text) if colour in colours]


def test_the_sample_and_the_roles_have_every_keyword_of_the_grammar():
    assert {word.lower() for word in re.findall("[A-Z]+", EVERY_FORM)} == keywords()
    following = {word for words in format_roles.AFTER_KEYWORD.values() for word in words}
    assert scanner.RESERVED | scanner.STATEMENT_WORDS | format_roles.AFTER_OPERAND | following == keywords()


@pytest.mark.parametrize("name", ["σ", *sorted(keywords() - scanner.RESERVED)])
def test_a_word_is_a_keyword_only_where_the_grammar_expects_it(name):
    text = EVERY_FORM.lower().replace("$", name)
    assert not parse(Source("m", text)).errors
    wanted = [word.lower() for word in re.findall("[A-Z]+", EVERY_FORM)]
    assert by_pygments(text, Keyword, Keyword.Constant) == wanted
    assert by_textmate(text, "keyword.other", "keyword.control", "storage", "constant.language") == wanted


def test_both_list_exactly_the_built_in_names():
    def listed(rule):
        return set(max(re.findall(r"[\w|]+", GRAMMAR["repository"][rule]["match"]), key=len).split("|"))

    assert listed("function") == lexer.FUNCTIONS == FUNCTION_NAMES | set(GATES)
    assert listed("constant") == lexer.CONSTANTS == set(PREDEFINED)
    assert listed("distribution") == LAWS
    assert set(map(str.lower, LAWS)) == lexer.DISTRIBUTIONS


def test_laws_functions_and_units():
    text = "random gamma: in ~ maximum(gamma(mean=gamma(2) * beta, std=pi * 2 [N/mm^2]), n=a.min(2))"
    assert by_pygments(text, Name.Class) == by_textmate(text, "support.class") == ["maximum", "gamma"]
    assert by_pygments(text, Name.Builtin) == by_textmate(text, "support.function", "support.const") == ["gamma", "pi"]
    assert "".join(by_pygments(text, Keyword.Type)) == "".join(by_textmate(text, "support.type")) == "inN/mm^2"


@settings(derandomize=True, deadline=None)
@given(st.text() | st.lists(st.sampled_from([*"\n\r #\"'([)]:~.µ−\u200b", "let ", "1", "fails "])).map("".join))
def test_the_lexer_loses_no_character(text):
    tokens = list(lexer.RelLexer().get_tokens_unprocessed(text))
    assert "".join(part for _, _, part in tokens) == text
    assert all(text.startswith(part, at) for at, _, part in tokens)


def test_pygments_finds_the_lexer_and_it_loads_no_numerical_library():
    assert isinstance(get_lexer_for_filename("beam.rel"), lexer.RelLexer)
    code = "import sys, reldsl.editor.lexer; print({'numpy', 'lark', 'pygls'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
