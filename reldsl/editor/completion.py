"""What may be typed at the cursor, judged from the statement's tokens before it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from lsprotocol.types import CompletionItem
from lsprotocol.types import CompletionItemKind as Kind

from reldsl.distributions.families import FAMILIES, family_named
from reldsl.distributions.family import Family
from reldsl.editor.draft import Draft, Place, aliases_before
from reldsl.editor.hover import family_forms, summary
from reldsl.language import scanner
from reldsl.language.format_roles import AFTER_KEYWORD, ENDS_OPERAND, Role, is_distribution_due, roles_of
from reldsl.language.scanner import RawStatement, Token
from reldsl.language.source import Source
from reldsl.model.distributions import ALTERNATIVES, DISTRIBUTION_NAMES, parameter_names
from reldsl.model.files import Module
from reldsl.model.functions import FUNCTION_NAMES, PREDEFINED
from reldsl.model.names import GATES
from reldsl.model.ranges import FUZZY_SHAPES
from reldsl.plans.method_table import ANALYSIS_METHODS, DESIGN_METHODS
from reldsl.plans.settings import shared_options

_CLAUSES = {
    "random": ["truncated"],
    "interval": ["in"],
    "design": ["in", "start"],
    "external": ["from"],
    "limit": ["fails"],
    "analysis": ["over", "in"],
    "import": ["as"],
}
_CALLS = {
    "analyze": "the probability of failure",
    "optimize": "the best design",
    "propagate": "the distribution or range of a response",
}
_FUZZY_FORMS = {name: f"{name}({', '.join(parameters)})" for name, parameters in FUZZY_SHAPES.items()}
_DISTRIBUTION_FORMS = dict.fromkeys(DISTRIBUTION_NAMES, "")
_DISTRIBUTION_FORMS |= {name: " or ".join(family_forms(family)) for name, family in FAMILIES.items()}
_ONLY_FROM_PYTHON = ("client", "progress")


def completions(draft: Draft, place: Place) -> list[CompletionItem]:
    """What may be typed at this place in the draft."""
    if (raw := _statement_so_far(draft.source, place)) is None:
        return []
    tokens, roles = raw.tokens, roles_of(raw.tokens)
    if len(tokens) == 1:
        return _items(sorted(scanner.STATEMENT_WORDS), Kind.Keyword)
    word, previous, at = tokens[0].text, tokens[-2].text, len(tokens) - 1
    is_new_name = (at == 1 and word in scanner.NAMING_WORDS) or (roles[-2] == "keyword" and previous in ("as", "for"))
    if is_new_name or roles[-1] == "unit":
        return []
    if previous == ".":
        module = draft.module_named(aliases_before(tokens, at))
        return _declared(draft, module) if module else []
    if is_distribution_due(tokens, at):
        return _described(_FUZZY_FORMS if word == "fuzzy" else _DISTRIBUTION_FORMS, Kind.Class)
    if roles[-2] in ENDS_OPERAND:
        return _items(_words_after_operand(raw), Kind.Keyword)
    if roles[-2] == "keyword" and previous in AFTER_KEYWORD:
        return _items(AFTER_KEYWORD[previous], Kind.Keyword)
    if roles[-2] == "keyword" and previous == "from":
        return _items(["python", "command"], Kind.Function)
    if word == "analysis" and at == 3:
        methods = {name: method.summary for name, method in (DESIGN_METHODS | ANALYSIS_METHODS).items()} | _CALLS
        return _described(methods, Kind.Method)
    labels, takes_values = _labels(raw, roles) if previous in ("(", ",") and raw.open_brackets else ([], True)
    named = [CompletionItem(name, kind=Kind.Property, insert_text=f"{name}=") for name in labels]
    items = named + _values(draft, tokens, roles) if takes_values else named
    for rank, item in enumerate(items):
        item.sort_text = f"{rank:07}"
    return items


def _statement_so_far(source: Source, place: Place) -> RawStatement | None:
    """Its last token is the word being typed. None in a comment, a text or a number."""
    line, column = place
    # The added letter makes a word where none has been started.
    typed = source.lines[line - 1][: column - 1] + "x"
    on_line = scanner.scan_line(source.name, line, typed)
    in_number = (
        len(on_line) > 1 and on_line[-2].kind == "number" and on_line[-2].span.end_column == on_line[-1].span.column
    )
    if on_line[-1].kind != "word" or in_number or any(token.text in ('"', "'") for token in on_line):
        return None
    *_, last = scanner.statements(Source(source.name, "\n".join([*source.lines[: line - 1], typed])))
    return last


def _items(labels: Iterable[str], kind: Kind) -> list[CompletionItem]:
    return [CompletionItem(label, kind=kind) for label in labels]


def _described(details: Mapping[str, str], kind: Kind) -> list[CompletionItem]:
    return [CompletionItem(label, kind=kind, detail=detail or None) for label, detail in details.items()]


def _words_after_operand(raw: RawStatement) -> list[str]:
    written = {token.text for token in raw.tokens}
    words = ["for", "in"] if raw.open_brackets else _CLAUSES.get(raw.tokens[0].text, [])
    in_formula = raw.open_brackets or written & {"=", "when", "probability", "require", "minimize", "maximize"}
    return words + (["then", "else"] if "if" in written else []) + (["and", "or"] if in_formula else [])


def _declared(draft: Draft, module: Module) -> list[CompletionItem]:
    kinds = {"const": Kind.Constant, "function": Kind.Function}
    return _items(module.imports, Kind.Module) + [
        CompletionItem(symbol.head.name, kind=kinds.get(symbol.kind, Kind.Variable), detail=summary(draft, symbol))
        for symbol in draft.names.symbols.values()
        if symbol.module is module
    ]


def _values(draft: Draft, tokens: list[Token], roles: list[Role]) -> list[CompletionItem]:
    word = tokens[0].text
    if word == "system":
        return _declared(draft, draft.files.main) + _items(GATES, Kind.Function)
    texts = [token.text for token in tokens]
    local = [texts[at] for at in range(1, len(texts) - 1) if texts[at - 1] == "for"]
    if word == "function" and ")" in texts:
        local += [texts[at] for at in range(2, texts.index(")")) if roles[at] == "name"]
    return [
        *_items(local, Kind.Variable),
        *_declared(draft, draft.files.main),
        *_items(sorted(FUNCTION_NAMES), Kind.Function),
        *_items(PREDEFINED, Kind.Constant),
        *_items(["if", "not", "true", "false"], Kind.Keyword),
    ]


def _labels(raw: RawStatement, roles: list[Role]) -> tuple[list[str], bool]:
    """The named parameters that the innermost call still takes, and whether a bare value may come instead."""
    tokens, opener = raw.tokens, raw.tokens.index(raw.open_brackets[-1])
    if not opener or roles[opener - 1] != "callee":
        return [], True
    callee, given, depth = tokens[opener - 1].text.lower(), set[str](), 0
    for token, role in zip(tokens[opener:], roles[opener:], strict=True):
        depth += (role == "open") - (role == "close")
        if role == "label" and depth == 1:
            given.add(token.text)
    if tokens[0].text == "analysis" and opener == 4:
        return [name for name in _options(callee) if name not in given], not given
    if tokens[0].text == "random" and is_distribution_due(tokens, opener - 1):
        if (family := family_named(callee)) is not None:
            return _open_parameters(family, given), family.positional and not given
        return {"maximum": ["n"], "minimum": ["n"], "scipy": ["loc", "scale"]}.get(callee, []), False
    return [], True


def _open_parameters(family: Family, given: set[str]) -> list[str]:
    taken = given | {other for pair in ALTERNATIVES for one, other in (pair, pair[::-1]) if one in given}
    return [name for name in parameter_names(family) if name not in taken]


def _options(word: str) -> list[str]:
    call = word if word in _CALLS else "analyze" if word in ANALYSIS_METHODS else "optimize"
    method = ANALYSIS_METHODS.get(word) or DESIGN_METHODS.get(word)
    shared = [name for name in shared_options(call) if name not in _ONLY_FROM_PYTHON]
    return [*(method.options if method else ()), *shared]
