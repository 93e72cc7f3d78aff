"""The language of `--where`, from text to a tree. Nothing here runs what it reads.

Each value is swapped for a plain name, so that any column can be named, and Python parses the rest.

The tree has no negation: `not` turns round the tests below it. So a test of a missing value can
simply fail, however it is negated, as in SQL.
"""

import ast
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

from mvee_gpu.runtime.printable import printable

Literal: TypeAlias = int | float | str


class Column(NamedTuple):
    name: str


class Comparison(NamedTuple):
    holds: Callable[[Any, Any], Any]
    left: Column
    right: Column | Literal


class Junction(NamedTuple):
    needs_all: bool
    parts: "tuple[Condition, ...]"


Condition: TypeAlias = Comparison | Junction

_SIGNS: dict[type[ast.cmpop], tuple[Callable[[Any, Any], Any], ...]] = {
    ast.Lt: (operator.lt, operator.ge),
    ast.LtE: (operator.le, operator.gt),
    ast.Gt: (operator.gt, operator.le),
    ast.GtE: (operator.ge, operator.lt),
    ast.Eq: (operator.eq, operator.ne),
    ast.NotEq: (operator.ne, operator.eq),
}
"""Each test, and its negation."""

_MIRRORED: dict[Any, Any] = {operator.lt: operator.gt, operator.le: operator.ge}
_MIRRORED |= {mirrored: holds for holds, mirrored in _MIRRORED.items()}

_WORD = re.compile(
    r"""(?P<number>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
      | (?P<column>[^\W\d][\w.]*(?:\[\d+\])?|`[^`]*`)
      | (?P<text>'(?:[^']|'')*'|"(?:[^"]|"")*")
      | [<>=!]=|<>|=|[\s#]""",
    re.VERBOSE,
)
_IN_PYTHON = {"=": "==", "<>": "!=", "#": "?"} | {word: word for word in ("and", "or", "not", "in")}
_TRUTHS = {"true": 1, "false": 0}


def parse(text: str) -> Condition:
    if not isinstance(text, str):
        raise TypeError(f"where must be text, such as 'z > 2', not {type(text).__name__}")
    values: dict[str, Column | Literal] = {}

    def in_python(match: re.Match[str]) -> str:
        if not match.lastgroup or match[0].lower() in _IN_PYTHON:
            return f" {_IN_PYTHON.get(match[0].lower(), match[0]).strip()} "
        values[name := f"v{len(values)}"] = _value_of(match.lastgroup, match[0])
        return f" {name} "

    try:
        return _tree_of(ast.parse(_WORD.sub(in_python, text).strip(), mode="eval").body, values)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(
            printable(f"--where cannot read {text[:200]!r}. It compares columns, whose names need ")
            + "no quotes, with numbers or text, as in "
            + "\"kind in ('oak', 'ash') and not `top z` > 2\""
        ) from None


def tests_of(condition: Condition) -> Iterator[Comparison]:
    if isinstance(condition, Junction):
        for part in condition.parts:
            yield from tests_of(part)
    else:
        yield condition


def _value_of(kind: str, word: str) -> Column | Literal:
    if kind == "text":
        return word[1:-1].replace(2 * word[0], word[0])
    if kind == "column":
        return _TRUTHS.get(word.lower(), Column(word.strip("`")))
    is_whole = abs(float(word)) <= 2**64 and (exact := Decimal(word)) == exact.to_integral()
    return int(exact) if is_whole else float(word)


def _column_first(holds: Callable[[Any, Any], Any], left: Any, right: Any) -> Comparison:
    if isinstance(left, Column):
        return Comparison(holds, left, right)
    return Comparison(_MIRRORED.get(holds, holds), right, left)


def _tree_of(node: ast.expr, values: Mapping[str, Any], *, negated: bool = False) -> Condition:
    """Raise a SyntaxError for all but the nodes that are named here."""

    def value_of(each: ast.expr) -> Any:
        if not (isinstance(each, ast.Name) and each.id in values):
            raise SyntaxError
        return values[each.id]

    match node:
        case ast.UnaryOp(ast.Not(), inner):
            return _tree_of(inner, values, negated=not negated)
        case ast.BoolOp(word, inners):
            parts = tuple(_tree_of(each, values, negated=negated) for each in inners)
            return Junction(isinstance(word, ast.And) != negated, parts)
        case ast.Compare(left, [ast.In() | ast.NotIn() as word], [listed]):
            column, choices = (
                value_of(left),
                tuple(map(value_of, getattr(listed, "elts", [listed]))),
            )
            if isinstance(column, Column) and choices and Column not in map(type, choices):
                is_negated = isinstance(word, ast.NotIn) != negated
                holds = _SIGNS[ast.Eq][is_negated]
                return Junction(is_negated, tuple(Comparison(holds, column, c) for c in choices))
        case ast.Compare(left, signs, others) if all(type(sign) in _SIGNS for sign in signs):
            pairs = list(pairwise(map(value_of, [left, *others])))
            if all(Column in map(type, pair) for pair in pairs):
                tests = (_SIGNS[type(sign)][negated] for sign in signs)
                chain = (
                    _column_first(test, *pair) for test, pair in zip(tests, pairs, strict=True)
                )
                return Junction(not negated, tuple(chain))
    raise SyntaxError
