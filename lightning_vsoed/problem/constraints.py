"""Linear constraints, read from text. The text is parsed, and never run."""

import ast
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..errors import InputError, require, suggest

LONGEST = 2_000  # characters, which bounds the depth of the parser's recursion
_SIGNS = str.maketrans({"≤": "<=", "≥": ">=", "\u2212": "-", "×": "*", "·": "*"})
Form = dict[str, float]  # coefficients by name, and the constant under ""


class Constraint(NamedTuple):
    """``sum(weights[name] * design[name])`` is at most ``bound``, or equal to it."""

    text: str
    weights: dict[str, float]
    bound: float
    equal: bool


def parse(text: str, names: Sequence[str]) -> list[Constraint]:
    """One constraint for each comparison in ``text``, such as two for ``0.2 <= a + b <= 0.8``."""
    example = f'such as "{" + ".join(names[:2])} <= 1"'
    require(isinstance(text, str), f"constraints holds {text!r}. Each must be text, {example}.")
    require(len(text) <= LONGEST, f"A constraint may have {LONGEST:,} characters at most.")
    # Names such as "dose (mg)" and "lambda" are not valid in Python, so placeholders replace them.
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    placeholders = {f"name_{i}_": name for i, name in enumerate(names)}
    plain = re.sub(rf"(?<![\w.])({known})(?!\w)", lambda found: f"name_{names.index(found[0])}_", text)
    plain = re.sub(r"(?<![<>=!])=(?![=<>])", "==", " ".join(plain.translate(_SIGNS).split()))
    try:
        tree = ast.parse(plain, mode="eval").body
        if "#" in plain or not isinstance(tree, ast.Compare):
            raise InputError("is not one comparison")
        sides = [_form(side, placeholders) for side in (tree.left, *tree.comparators)]
        return [_compare(text, op, *sides[i : i + 2]) for i, op in enumerate(tree.ops)]
    except InputError as error:
        why = str(error)
    except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError):
        why = "cannot be read"
    raise InputError(
        f'The constraint "{text}" {why.removesuffix(".")}{"" if why.endswith("?") else "."} Write sums of the '
        f"designs times numbers, with * for each product, on both sides of <=, >= or ==, {example}."
    )


def _compare(text: str, op: ast.cmpop, left: Form, right: Form) -> Constraint:
    require(isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE | ast.Eq), "has a comparison that is not allowed")
    form = _sum(right, left, -1) if isinstance(op, ast.Gt | ast.GtE) else _sum(left, right, -1)
    require(all(map(math.isfinite, form.values())), "has a number that is not finite")
    weights = {name: weight for name, weight in form.items() if name and weight}
    require(weights, "limits no design")
    return Constraint(text, weights, 0.0 - form.get("", 0.0), isinstance(op, ast.Eq))


def _sum(first: Form, second: Form, factor: float) -> Form:
    return {name: first.get(name, 0.0) + factor * second.get(name, 0.0) for name in first | second}


def _form(node: ast.expr, names: dict[str, str]) -> Form:
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return {"": float(value)}
        case ast.Name(id=name):
            require(name in names, f'names "{name}", which is not a design.{suggest(name, names.values())}')
            return {names[name]: 1.0}
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
            return _sum({}, _form(operand, names), -1 if isinstance(op, ast.USub) else 1)
        case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div() as op):
            left, right = _form(node.left, names), _form(node.right, names)
            if isinstance(op, ast.Add | ast.Sub):
                return _sum(left, right, 1 if isinstance(op, ast.Add) else -1)
            if isinstance(op, ast.Mult) and list(left) == [""]:
                return _sum({}, right, left[""])
            if list(right) == [""]:
                require(isinstance(op, ast.Mult) or right[""], "divides by zero")
                return _sum({}, left, right[""] if isinstance(op, ast.Mult) else 1 / right[""])
    raise InputError("is not linear")
