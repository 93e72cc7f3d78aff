"""The language of `--where`, from text to a tree. Nothing here runs what it reads.

    either  = both {"or" both}
    both    = test {"and" test}
    test    = "not" test | "(" either ")" | value sign value {sign value} | column ["not"] "in" list
    value   = column | `column` | number | 'text' | "text" | "true" | "false"

The tree has no negation: `not` turns round the tests below it. So a test of a missing value can
simply fail, however it is negated, as in SQL.
"""

import operator
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn, TypeAlias

from mvee_gpu.runtime.printable import printable

Literal: TypeAlias = int | float | str


class Column(NamedTuple):
    name: str


class Comparison(NamedTuple):
    holds: Callable[[Any, Any], Any]
    left: Column | Literal
    right: Column | Literal


class Membership(NamedTuple):
    column: Column
    choices: tuple[Literal, ...]
    negated: bool


class Junction(NamedTuple):
    needs_all: bool
    parts: "tuple[Condition, ...]"


Condition: TypeAlias = Comparison | Membership | Junction

_SIGNS = {
    "<": (operator.lt, operator.ge),
    "<=": (operator.le, operator.gt),
    ">": (operator.gt, operator.le),
    ">=": (operator.ge, operator.lt),
    **dict.fromkeys(["==", "="], (operator.eq, operator.ne)),
    **dict.fromkeys(["!=", "<>"], (operator.ne, operator.eq)),
}
"""Each test, and its negation."""

_TOKEN = re.compile(
    r"""(?P<number>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
      | (?P<name>[^\W\d][\w.]*(?:\[\d+\])?)
      | (?P<column>`[^`]*`)
      | (?P<text>'(?:[^']|'')*'|"(?:[^"]|"")*")
      | (?P<mark>[<>=!]=|<>|\S)""",
    re.VERBOSE,
)
_KEYWORDS = {"and", "or", "not", "in", "true", "false"}
_DEEPEST = 50
"""Brackets may be nested so far, which is well within Python's own limit."""


class _Token(NamedTuple):
    kind: str
    """That of `_TOKEN`; but a keyword or a mark is its own kind."""
    text: str
    start: int


def parse(text: str) -> Condition:
    if not isinstance(text, str):
        raise TypeError(f"where must be text, such as 'z > 2', not {type(text).__name__}")
    parser = _Parser(text)
    condition = parser.junction("or", negated=False, depth=0)
    parser.expect("end", "and, or, or the end")
    return condition


def tests_of(condition: Condition) -> Iterator[Comparison | Membership]:
    if isinstance(condition, Junction):
        for part in condition.parts:
            yield from tests_of(part)
    else:
        yield condition


def _token(match: re.Match[str]) -> _Token:
    kind, word = str(match.lastgroup), match[0].lower()
    return _Token(word if kind == "mark" or word in _KEYWORDS else kind, match[0], match.start())


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._left = [*map(_token, _TOKEN.finditer(text)), _Token("end", "", len(text))][::-1]

    def junction(self, word: str, *, negated: bool, depth: int) -> Condition:
        parts: list[Condition] = []
        while not parts or self._take(word):
            parts.append(
                self.junction("and", negated=negated, depth=depth)
                if word == "or"
                else self._test(negated=negated, depth=depth)
            )
        return parts[0] if len(parts) == 1 else Junction((word == "and") != negated, tuple(parts))

    def _test(self, *, negated: bool, depth: int) -> Condition:
        while self._take("not"):
            negated = not negated
        if self._take("("):
            if depth == _DEEPEST:
                self._fail("fewer brackets")
            inner = self.junction("or", negated=negated, depth=depth + 1)
            self.expect(")", "a closing bracket")
            return inner
        left = self._value()
        if isinstance(left, Column) and self._left[-1].kind in ("not", "in"):
            negated = negated != bool(self._take("not"))
            self.expect("in", "in")
            return Membership(left, self._list(), negated)
        chain = []
        while sign := self._take(*_SIGNS):
            right = self._value(needs_column=not isinstance(left, Column))
            chain.append(Comparison(_SIGNS[sign.kind][negated], left, right))
            left = right
        if not chain:
            self._fail("<, <=, >, >=, ==, != or in")
        return Junction(not negated, tuple(chain)) if len(chain) > 1 else chain[0]

    def _value(self, *, needs_column: bool = False) -> Column | Literal:
        if token := self._take("name", "column"):
            return Column(token.text.strip("`"))
        if needs_column:
            self._fail("a column, whose name needs no quotes,")
        return self._literal("a column, a number or 'text'")

    def _literal(self, wanted: str) -> Literal:
        if not (token := self._take("number", "text", "true", "false")):
            self._fail(wanted)
        if token.kind == "text":
            return token.text[1:-1].replace(2 * token.text[0], token.text[0])
        if token.kind != "number":
            return int(token.kind == "true")
        is_whole = token.text.lstrip("+-").isdecimal() and len(token.text) < 100
        return int(token.text) if is_whole else float(token.text)

    def _list(self) -> tuple[Literal, ...]:
        closing = "]" if self._take("[") else self.expect("(", "a list in brackets") and ")"
        choices = [self._literal("a number or 'text'")]
        while self._take(",") and self._left[-1].kind != closing:
            choices.append(self._literal("a number or 'text'"))
        self.expect(closing, "a comma or a closing bracket")
        return tuple(choices)

    def _take(self, *kinds: str) -> _Token | None:
        return self._left.pop() if self._left[-1].kind in kinds else None

    def expect(self, kind: str, wanted: str) -> _Token:
        return self._take(kind) or self._fail(wanted)

    def _fail(self, wanted: str) -> NoReturn:
        at = self._left[-1].start
        found = repr(self._text[at : at + 30]) if at < len(self._text) else "nothing"
        raise ValueError(
            printable(f"--where needs {wanted} at character {at + 1}, but has {found}. ")
            + "It compares columns with numbers or text, as in \"kind in ('oak', 'ash') and not "
            '`top z` > 2"'
        )
