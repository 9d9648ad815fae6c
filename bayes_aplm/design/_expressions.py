"""The expressions inside a formula, such as `log(x + 1)`, read by a small interpreter.

Nothing is passed to `eval`: an expression can name columns and the functions below, and no more.
That is what makes a formula from a saved file safe. Functions and columns have separate
namespaces, as in R, so a column may be called `s`, `C` or `log`.
"""

import ast
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from bayes_aplm.core._arguments import unknown
from bayes_aplm.core._limits import MAX_KNOTS
from bayes_aplm.design._columns import Values, as_numbers, is_factor
from bayes_aplm.errors import APLMError, FormulaError, LimitError

QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in (
        *("abs", "arcsin", "arcsinh", "arctan", "cbrt", "ceil", "cos", "exp", "expm1", "floor"),
        *("log", "log10", "log1p", "log2", "sign", "sin", "sqrt", "square", "tan", "tanh"),
    )
} | {
    # Written out so that a further argument cannot become NumPy's `out`.
    "maximum": lambda a, b: np.maximum(a, b),
    "minimum": lambda a, b: np.minimum(a, b),
    "power": lambda a, b: np.power(a, b),
    "clip": lambda x, low, high: np.clip(x, low, high),
    "where": lambda test, a, b: np.where(test, a, b),
    "I": lambda x: x,
}
_LEARNING = {
    name: TRANSFORMS[name] for name in ("center", "scale", "standardize", "poly", "bs", "cr")
}
_CONTRASTS = {name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Poly")} | {
    f"contr.{name}": getattr(TRANSFORMS["contr"], name)
    for name in ("treatment", "sum", "helmert", "poly")
}
_FACTORS = ("C", "factor", "as.factor")
_FUNCTIONS = (*_FACTORS, *_LEARNING, *_ELEMENTWISE, *_CONTRASTS)
_CONSTANTS = {"np.pi": np.pi, "np.e": np.e}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}


class Coded(NamedTuple):
    """The value of `C(...)`: something to treat as a factor, and how to code it."""

    values: Values
    contrasts: Any = None
    levels: list[Any] | None = None


def parse(code: str) -> ast.expr:
    """The syntax tree, with each backticked column as a Name that keeps its backticks."""
    names: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        names[key := f"_quoted_{len(names)}_"] = match[0]
        return key

    try:
        tree = ast.parse(QUOTED.sub(hide, code).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        raise FormulaError(
            f"Cannot read {code!r} in the formula. Put unusual column names in backticks."
        ) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


def dotted_name(node: ast.AST) -> str | None:
    """`x`, `np.log` or `body.mass` as text; None for any other node."""
    if isinstance(node, ast.Name):
        return node.id.strip("`")
    if isinstance(node, ast.Attribute) and (stem := dotted_name(node.value)):
        return f"{stem}.{node.attr}"
    return None


def column_names(node: ast.AST, available: list[str]) -> Iterator[str]:
    """The columns that an expression reads. Unknown functions are refused here."""
    if (name := dotted_name(node)) is not None:
        if name in available or name not in _CONSTANTS | _CONTRASTS:
            yield _spelling(name, available)
        return
    children: list[ast.AST] = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        _function_name(node)
        children = children[1:]
    for child in children:
        yield from column_names(child, available)


def _spelling(name: str, available: Any) -> str:
    """The column's own spelling of an identifier that Python's parser has normalised (µ, ²)."""
    if name in available:
        return name
    return next((c for c in available if unicodedata.normalize("NFKC", c) == name), name)


def _function_name(call: ast.Call) -> str:
    name = re.sub(r"^(np|numpy)\.", "", dotted_name(call.func) or ast.unparse(call.func))
    if name == "s":
        raise FormulaError("s(...) must stand alone as a term, as in y ~ x + s(z).")
    if name not in _FUNCTIONS:
        raise FormulaError(
            unknown("function", name, _FUNCTIONS)
            + " A smooth is s(z). For anything else, compute a new column first."
        )
    return name


def evaluate(code: str, columns: Mapping[str, Values], state: dict[str, Any]) -> Any:
    """The value of an expression. Transforms such as `scale` learn into `state`, or reuse it."""
    try:
        with np.errstate(all="ignore"):
            return _Interpreter(columns, state).visit(parse(code))
    except APLMError:
        raise
    except (TypeError, ValueError, KeyError, OverflowError, RecursionError) as error:
        raise FormulaError(f"Cannot compute {code!r}: {error}") from None


class _Interpreter(ast.NodeVisitor):
    def __init__(self, columns: Mapping[str, Values], state: dict[str, Any]) -> None:
        self.columns = columns
        self.state = state

    def generic_visit(self, node: ast.AST) -> Any:
        raise FormulaError(
            f"{ast.unparse(node)!r} is not allowed in a formula. Compute a new column first."
        )

    def numbers(self, node: ast.AST) -> Any:
        return np.asarray(as_numbers(self.visit(node)), dtype=np.float64)

    def operate(self, node: ast.AST, operator: ast.AST, *operands: ast.AST) -> Any:
        if type(operator) not in _OPERATORS:
            self.generic_visit(node)
        return _OPERATORS[type(operator)](*map(self.numbers, operands))

    def visit_Constant(self, node: ast.Constant) -> Any:
        return node.value

    def visit_List(self, node: ast.List) -> Any:
        return [self.visit(item) for item in node.elts]

    def visit_Name(self, node: ast.Name | ast.Attribute) -> Any:
        name = _spelling(dotted_name(node) or "", self.columns)
        for namespace in (self.columns, _CONSTANTS, _CONTRASTS):
            if name in namespace:
                return namespace[name]
        return self.generic_visit(node)

    visit_Attribute = visit_Name

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        return self.operate(node, node.op, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        return self.operate(node, node.op, node.operand)

    def visit_Compare(self, node: ast.Compare) -> Any:
        sides = [node.left, *node.comparators]
        return reduce(np.logical_and, map(self.compare, node.ops, sides, sides[1:]))

    def compare(self, operator: ast.cmpop, left: ast.expr, right: ast.expr) -> Any:
        if isinstance(operator, ast.Eq | ast.NotEq) and is_factor(factor := self.visit(left)):
            same = pd.Series(factor).astype(object).to_numpy() == self.visit(right)
            return same if isinstance(operator, ast.Eq) else ~same
        return self.operate(ast.Compare(left, [operator], [right]), operator, left, right)

    def visit_Call(self, node: ast.Call) -> Any:
        name = _function_name(node)
        if name in _ELEMENTWISE:
            function = _ELEMENTWISE[name]
            if node.keywords or (isinstance(function, np.ufunc) and len(node.args) != 1):
                self.generic_visit(node)
            return function(*map(self.numbers, node.args))
        arguments = [self.visit(argument) for argument in node.args]
        options = {str(keyword.arg): self.visit(keyword.value) for keyword in node.keywords}
        if name in _FACTORS:
            return Coded(*arguments, **options)
        if name in _CONTRASTS:
            return _CONTRASTS[name](*arguments, **options)
        if not node.args:
            self.generic_visit(node)
        sizes = [*arguments[1:], *options.values()] if name in ("poly", "bs", "cr") else []
        if any(isinstance(size, int | float) and size > MAX_KNOTS for size in sizes):
            raise LimitError(
                f"{ast.unparse(node)} asks for too many columns; the limit is {MAX_KNOTS}."
            )
        learnt = self.state.setdefault(ast.unparse(node), {})
        return _LEARNING[name](as_numbers(arguments[0]), *arguments[1:], **options, _state=learnt)
