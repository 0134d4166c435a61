"""Constraints such as "a + b < 1", scales such as "sqrt(load)", and the comparisons of `where`.
They are parsed and walked here, and never run as code."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from .._support import Floats, InputError, Mask
from .._support.wording import suggestion

_OPERATIONS: dict[object, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FUNCTIONS = {"abs": np.abs, "exp": np.exp, "log": np.log, "sqrt": np.sqrt}
_SIDES = {ast.Gt: (1, True), ast.GtE: (1, False), ast.Lt: (-1, True), ast.LtE: (-1, False)}
_COMPARISONS: dict[object, Callable[..., Any]] = {
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_FLOAT_NOISE = 1e-14  # within which 0.1 + 0.2 is 0.3
_PARTS = "names, numbers, + - * / **, abs, exp, log, sqrt"
_FORM = f"compare with <, <=, > or >= what is made of {_PARTS}"
_UNREADABLE = (SyntaxError, ValueError, RecursionError, OverflowError, MemoryError)

Margin = tuple[Floats, bool]  # positive where a comparison holds; and whether zero fails it


def margins(text: str, values: Mapping[str, Floats]) -> list[Margin]:
    """One for each comparison: "a < b < c" has two. NaN where the arithmetic is undefined."""
    named = {unicodedata.normalize("NFKC", name): value for name, value in values.items()}
    try:
        tree = _parsed(text)
        if not isinstance(tree, ast.Compare) or any(type(op) not in _SIDES for op in tree.ops):
            raise InputError(_FORM)
        with np.errstate(all="ignore"):
            terms = [_value(node, named) for node in (tree.left, *tree.comparators)]
            sides = (_SIDES[type(op)] for op in tree.ops)
            return [
                (sign * (terms[i] - terms[i + 1]), strict) for i, (sign, strict) in enumerate(sides)
            ]
    except _UNREADABLE as error:
        cause = str(error) if isinstance(error, InputError) else _FORM
        if re.search(r"\band\b|&", text):
            cause = "list each comparison on its own"
        elif odd := [name for name in values if name in text and not _is_plain(name)]:
            cause += f"; write the name {odd[0]!r} between backticks" * (f"`{odd[0]}`" not in text)
        raise InputError(f"the constraint {text!r} cannot be read: {cause}") from None


@lru_cache(maxsize=256)
def names_in(text: str) -> tuple[str, ...]:
    """Those of a scale, which is refused if it cannot be read. "" has none."""
    if not text:
        return ()
    try:
        names = _names(_parsed(text))
        evaluated(text, dict.fromkeys(names, np.ones(1)))
    except _UNREADABLE:
        raise InputError(
            f"{text!r} cannot be read: make it of {_PARTS}, with a name such as `heat loss` "
            "between backticks"
        ) from None
    return names


def _names(tree: ast.expr) -> tuple[str, ...]:
    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    return tuple(dict.fromkeys(n.id for n in nodes if isinstance(n, ast.Name) and n not in called))


def compared_in(text: str) -> tuple[str, ...]:
    """The names in a comparison of columns, which is refused if it cannot be read."""
    try:
        holds(text, lambda _: np.ones(1), lambda *_: (np.ones(1), 1.0))
    except _UNREADABLE:
        remedy = (
            f"compare with <, <=, >, >=, == or != what is made of {_PARTS}, or a column with a "
            "text or a date in quotes. A name such as `heat loss` stands between backticks"
        )
        if re.search(r"\band\b|&", text):
            remedy = "list each comparison on its own"
        raise InputError(f"where: {text!r} cannot be read: {remedy}") from None
    if not (names := _names(_parsed(text))):
        raise InputError(f"where: {text!r} names no column; write a column's name without quotes")
    return names


def holds(
    text: str,
    numbers: Callable[[str], Floats],
    beside_text: Callable[[str, str, bool], tuple[Floats, float]],
) -> Mask:
    """For each row. `beside_text` turns a column and a quoted text into numbers to compare, and is
    told whether their order matters."""
    if not isinstance(tree := _parsed(text), ast.Compare):
        raise InputError(_FORM)
    met, nodes = np.ones(1, dtype=bool), (tree.left, *tree.comparators)
    for left, op, right in zip(nodes, tree.ops, nodes[1:], strict=False):
        if type(op) not in _COMPARISONS:
            raise InputError(_FORM)
        with np.errstate(all="ignore"):
            match left, right:
                case ast.Name(name), ast.Constant(str() | bool() as quoted):
                    sides: Any = beside_text(name, str(quoted), type(op) in _SIDES)
                case ast.Constant(str() | bool() as quoted), ast.Name(name):
                    sides = beside_text(name, str(quoted), type(op) in _SIDES)[::-1]
                case _:
                    sides = [_value(e, {n: numbers(n) for n in _names(e)}) for e in (left, right)]
            is_equal = np.isclose(sides[0], sides[1], rtol=_FLOAT_NOISE, atol=0)
            met = met & _COMPARISONS[type(op)](np.where(is_equal, 0, np.subtract(*sides)), 0)
    return met


def evaluated(text: str, values: Mapping[str, Floats]) -> Floats:
    """NaN where the arithmetic is undefined."""
    named = {unicodedata.normalize("NFKC", name): value for name, value in values.items()}
    with np.errstate(all="ignore"):
        return np.asarray(_value(_parsed(text), named))


def _is_plain(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name)


@lru_cache(maxsize=256)
def _parsed(text: str) -> ast.expr:
    """A name that Python would not take, such as `heat loss`, stands between backticks."""
    quoted = re.findall(r"`([^`]+)`", text)
    plain = re.sub(r"`([^`]+)`", lambda match: f" _quoted_{quoted.index(match[1])} ", text)
    tree = ast.parse(plain.strip(), mode="eval").body
    names = {f"_quoted_{i}": unicodedata.normalize("NFKC", name) for i, name in enumerate(quoted)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


def _value(node: ast.expr, named: Mapping[str, Floats]) -> Any:
    match node:
        case ast.Constant(int() | float() as number):
            return np.float64(number)
        case ast.Name(name) if name in named:
            return named[name]
        case ast.Name(name):
            raise InputError(f"{name!r} is not a parameter: {suggestion(name, named)}")
        case ast.BinOp(left, op, right) if type(op) in _OPERATIONS:
            return _OPERATIONS[type(op)](_value(left, named), _value(right, named))
        case ast.UnaryOp(op, operand) if type(op) in _OPERATIONS:
            return _OPERATIONS[type(op)](_value(operand, named))
        case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(argument, named))
    raise InputError(_FORM)
