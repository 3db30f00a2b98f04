"""From the text of an LP file to tokens that know their line.

Programs put blanks around every operator, and allow almost anything in a name. People may leave the blanks out.
So the text is cut at its blanks first, and each word is then cut further as the style of the whole file suggests.
"""

import re
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from dba_cli.formats.smps.lines import Source

NAME, NUMBER, SIGN, RELATION, LABEL, SYMBOL, LINE_END, FILE_END = range(8)
_RELATIONS = {"<": "L", "<=": "L", "=<": "L", ">": "G", ">=": "G", "=>": "G", "=": "E", "==": "E"}
_BREAK = "\0"  # stands for the end of a line among the words
_TYPOGRAPHY = {"−": "-", "≤": "<=", "≥": ">=", "\u200b": "", "\ufeff": "", "\u2060": ""}
_DIGITS = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?+"
_CHARACTER = r"[^-+*^:<>=\[\]]"
_INDEX = r"\((?:[^()]|\([^()]*\))*+\)|\[(?:[^\[\]]|\[[^\[\]]*\])*+\]"  # anything may stand within brackets
_NAME = rf"(?![\d./;,])(?:{_INDEX}|{_CHARACTER})(?<![\]])(?:{_INDEX}|{_CHARACTER})*+"
_PLAIN_NAME = re.compile(r"[A-Za-z_][\w.#]*+|" + rf"(?!\[){_NAME}", re.ASCII).fullmatch
_SIGNED = re.compile(rf"([+-]?)({_DIGITS})", re.ASCII).fullmatch
_PARTS = re.compile(rf"({_DIGITS})|(->|[<>=]=|=[<>]|[<>=])|([+-])|((?!\[){_NAME})|(.)", re.ASCII).findall
_GLUED_LABEL = re.compile(rf"((?:{_INDEX}|[^:<>=\[\]])+):(?!:)(.+)").fullmatch
_HYPHENATED = re.compile(rf"(?!\[){_NAME}(?:[-+/](?:{_INDEX}|{_CHARACTER})*+)+", re.ASCII).fullmatch
_OPERATORS = "×·⋅∙∗÷–—²³√"
_SUSPECT = re.compile(rf"[(),;/|{_OPERATORS}]").search
_FUNCTION = re.compile(r"(?:abs|min|max|sum|sqrt|log|exp)\((.+)\)|\|(.+)\|", re.IGNORECASE).fullmatch
_GUROBI = "for model browsing"  # in the comment with which its files begin
_LISTS = re.compile(r"^[ \t]*(?:bounds?|gen(?:erals?)?|integers?|bin(?:ary|aries)?)[ \t]*$", re.I | re.M)


class Token(NamedTuple):
    kind: int
    value: Any  # a name, a number, ±1 for a sign, "L", "G" or "E" for a relation, or a symbol


def _cut(word: str) -> tuple[Token, ...]:
    """By the rules of the format, in which a sign always ends a name."""
    if _PLAIN_NAME(word):
        return (Token(NAME, word),)
    if signed := _SIGNED(word):
        number = Token(NUMBER, float(signed[2]))
        return (Token(SIGN, -1.0 if signed[1] == "-" else 1.0), number) if signed[1] else (number,)
    if len(word) > 1 and word[-1] == ":" and word[-2] != ":":
        return (Token(LABEL, word[:-1]),)
    if glued := _GLUED_LABEL(word):
        return Token(LABEL, glued[1]), *_cut(glued[2])
    return tuple(
        Token(NUMBER, float(number)) if number
        else Token(RELATION, _RELATIONS[relation]) if relation in _RELATIONS
        else Token(SIGN, -1.0 if sign == "-" else 1.0) if sign
        else Token(NAME, name) if name
        else Token(SYMBOL, relation or other)
        for number, relation, sign, name, other in _PARTS(word)
    )  # fmt: skip


def _is_tight(tokens: tuple[Token, ...]) -> bool:
    """Say whether a word runs a name together with a coefficient or a relation, as no program does."""
    kinds = [token.kind for token in tokens]
    return NAME in kinds and (RELATION in kinds or (NUMBER, NAME) in pairwise(kinds))


def _join_hyphenated(source: Source, text: str, words: list[str], cut: dict[str, tuple[Token, ...]]) -> None:
    """Decide whether words such as New-York are names or differences. Where nothing tells, the file is refused."""
    doubtful = {word for word, tokens in cut.items() if len(tokens) > 1 and _HYPHENATED(word)}
    doubtful -= {word for word in doubtful if word.lower().startswith("semi-") or word[-1] in "+-"}
    if not doubtful or any(_is_tight(tokens) for word, tokens in cut.items() if word not in doubtful):
        return
    lists = _LISTS.search(text)
    declared = doubtful.intersection(text[lists.end() :].split() if lists else ())
    labels = (tokens[0].value for tokens in cut.values() if tokens[0].kind == LABEL)
    by_a_program = _GUROBI in source.text[:1000]
    allows_signs = by_a_program or declared or any(map(_HYPHENATED, labels))
    alone = {
        token.value
        for word, tokens in cut.items()
        if word not in doubtful
        for token in tokens
        if token.kind == NAME
    }
    for word in sorted(doubtful, key=words.index) if not allows_signs else doubtful:
        is_difference = all(token.value in alone for token in cut[word] if token.kind == NAME)
        if by_a_program or word in declared or (allows_signs and not is_difference):
            cut[word] = (Token(NAME, word),)
        elif not is_difference and "+" not in word:
            raise source.error(
                source.first_line + words[: words.index(word)].count(_BREAK),
                f"{word!r} may be one name with a hyphen, or a difference",
                "Put blanks around a minus sign. For a name, list it under Bounds, or rename it.",
            )


def _hidden_operator(name: str, names: set[str], by_a_program: bool) -> str | None:
    """Say which arithmetic a person may have meant by what the format takes for one name."""
    outside = re.sub(_INDEX, "", name)
    if name[0] == "(" or "(" in outside or ")" in outside:
        return "parentheses"
    if by_a_program:
        return None
    if (call := _FUNCTION(name)) and names.issuperset(re.split("[-+,]", call[1] or call[2])):
        return "a function"
    if outside[-1:] in (",", ";") or ("," in outside and names.issuperset(name.split(","))):
        return "a comma or a semicolon"
    head, slash, tail = name.partition("/")
    if slash and "/" in outside and (head in names or _SIGNED(tail)):
        return "a division"
    return "an operator" if not set(outside).isdisjoint(_OPERATORS) else None


def _refuse_operators(source: Source, words: list[str], cut: dict[str, tuple[Token, ...]]) -> None:
    names = {token.value for tokens in cut.values() for token in tokens if token.kind == NAME}
    by_a_program = _GUROBI in source.text[:1000]
    found = {
        name: kind
        for name in filter(_SUSPECT, names)
        if (kind := _hidden_operator(name, names, by_a_program))
    }
    for position, word in enumerate(words) if found else ():
        for name in (token.value for token in cut[word] if token.kind == NAME and token.value in found):
            raise source.error(
                source.first_line + words[:position].count(_BREAK),
                f"{name!r} holds {found[name]}, which LP format would take for part of a column's name",
                "Write each term as a number and a name, such as 0.5 x, and put only blanks between listed names.",
            )


def tokens_of(source: Source) -> tuple[list[Token], list[int]]:
    """The tokens without the comments, and the line of each."""
    text = re.sub(r"\\[^\n]*", "", source.text)
    for typeset, plain in () if text.isascii() else _TYPOGRAPHY.items():
        text = text.replace(typeset, plain)
    text = re.sub(r"[ \t]+:(?!:)", ":", text)
    words = text.replace("\n", f" {_BREAK} ").split()
    cut = {word: _cut(word) for word in set(words)} | {_BREAK: (Token(LINE_END, ""),)}
    _join_hyphenated(source, text, words, cut)
    _refuse_operators(source, words, cut)
    tokens = [*chain.from_iterable(map(cut.__getitem__, words)), Token(FILE_END, "")]
    ends = np.fromiter((token[0] == LINE_END for token in tokens), bool, len(tokens))
    lines = (source.first_line + np.cumsum(ends))[~ends].tolist()
    lines[-1] = lines[-2] if len(lines) > 1 else lines[-1]
    return [token for token in tokens if token[0] != LINE_END], lines
