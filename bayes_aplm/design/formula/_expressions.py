"""The expressions inside a formula, such as `log(x + 1)`, read by a small interpreter.

Nothing is passed to `eval`: an expression can name columns and the functions below, and no more.
That is what makes a formula from a saved file safe. Functions and columns have separate
namespaces, as in R, so a column may be called `s`, `C` or `log`.
"""

import ast
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts

from bayes_aplm.core._arguments import unknown
from bayes_aplm.core._limits import MAX_KNOTS
from bayes_aplm.core._notes import Note
from bayes_aplm.design.table._columns import Values, as_numbers, is_factor
from bayes_aplm.design.table._labels import spelling
from bayes_aplm.errors import APLMError, DataError, FormulaError, LimitError

_QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")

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
    "offset": lambda x: x,
}
_ELEMENTWISE |= {
    in_r: _ELEMENTWISE[ours]
    for in_r, ours in (("ifelse", "where"), ("pmax", "maximum"), ("pmin", "minimum"))
}
_LEARNING = {
    name: TRANSFORMS[name] for name in ("center", "scale", "standardize", "poly", "bs", "cr")
}
_CONTRASTS = {name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Poly")} | {
    f"contr.{name}": getattr(TRANSFORMS["contr"], name)
    for name in ("treatment", "sum", "helmert", "poly")
}
FACTORS = ("C", "factor", "as.factor")
SUBJECT_MEAN = "subject_mean"
"""Its values are found beforehand, and stand among the columns under the text of the call."""
_FUNCTIONS = (*FACTORS, *_LEARNING, *_ELEMENTWISE, *_CONTRASTS, "c", SUBJECT_MEAN)
RECODINGS = (*FACTORS, *_LEARNING)
"""The functions whose columns span the straight line in their argument."""
_CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "TRUE": True, "FALSE": False}
FACTOR_USAGE = (
    "Write C(x, Treatment('b')) for a reference level, C(x, Sum) for another coding, or "
    "C(x, levels=[4, 2, 1]) for an order."
)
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


def outside_quotes(text: str, change: Callable[[str], str]) -> str:
    """`text` with a change applied to all but its strings and backticked names."""
    pieces = _QUOTED.split(text)
    pieces[::2] = map(change, pieces[::2])
    return "".join(pieces)


def as_r_reads(text: str) -> str:
    """The expression, bracketed so that &, | and ! bind less tightly than comparisons, as in R.

    Python's `and`, `or` and `not` have that place, so its parser finds the brackets.
    """

    def with_words(piece: str) -> str:
        for sign, word in ((r"&&?", " and "), (r"\|\|?", " or "), (r"!(?!=)", " not ")):
            piece = re.sub(sign, word, piece)
        return piece

    try:
        return ast.unparse(_WithSigns().visit(parse(outside_quotes(text, with_words))))
    except FormulaError:
        raise FormulaError(
            f"Cannot read {text!r} in the formula. Put unusual column names in backticks, and a "
            "negation in brackets, as (!a). For R's %% and %/%, write % and //."
        ) from None


class _WithSigns(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, sign, b), map(self.visit, node.values))

    def visit_Not(self, node: ast.Not) -> ast.unaryop:
        return ast.Invert()


def parse(code: str) -> ast.expr:
    """The syntax tree, with each backticked column as a Name that keeps its backticks."""
    names: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        names[key := f"_quoted_{len(names)}_"] = match[0]
        return key

    try:
        tree = ast.parse(_QUOTED.sub(hide, code).strip(), mode="eval").body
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
        if _function_name(node) == SUBJECT_MEAN and (own := mean_columns(node, available)):
            yield from own
            return
        children = children[1:]
    for child in children:
        yield from column_names(child, available)


def mean_columns(call: ast.AST, available: Iterable[str]) -> list[str]:
    """The columns of a `subject_mean`: one for a number, or one for each of a factor's dummies."""
    text = ast.unparse(call)
    return [name for name in available if name == text or name.startswith(f"{text}[")]


def _spelling(name: str, available: Any) -> str:
    """The column's own spelling of an identifier that Python's parser has normalised (µ, ²)."""
    if name in available:
        return name
    return next((c for c in available if unicodedata.normalize("NFKC", c) == name), name)


def _function_name(call: ast.Call) -> str:
    name = re.sub(r"^(np|numpy)\.", "", dotted_name(call.func) or ast.unparse(call.func))
    if name == "s":
        raise FormulaError("s(...) must stand alone as a term, as in y ~ x + s(z, by=g).")
    if name == "cbind":
        raise FormulaError(
            'There is no cbind. For k successes out of n, write k ~ ..., with family="binomial" '
            'and trials="n".'
        )
    if name == "relevel":
        raise FormulaError(f"There is no relevel. {FACTOR_USAGE}")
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
        if isinstance(operator, ast.Eq | ast.NotEq):
            sides = [self.visit(left), self.visit(right)]
            if any(map(is_factor, sides)):
                same = np.equal(*map(_spelt, sides))
                return same if isinstance(operator, ast.Eq) else ~same
        return self.operate(ast.Compare(left, [operator], [right]), operator, left, right)

    def subject_mean(self, node: ast.Call) -> Any:
        if (text := ast.unparse(node)) in self.columns:
            return self.columns[text]
        if not (names := mean_columns(node, self.columns)):
            raise FormulaError(f"{text} cannot stand in the response, or in another subject_mean.")
        dummies = {name[len(text) + 1 : -1]: self.columns[name] for name in names}
        return FactorValues(dummies, kind="numerical")

    def visit_Call(self, node: ast.Call) -> Any:
        name = _function_name(node)
        if name == SUBJECT_MEAN:
            return self.subject_mean(node)
        if name in _ELEMENTWISE:
            function = _ELEMENTWISE[name]
            if node.keywords or (isinstance(function, np.ufunc) and len(node.args) != 1):
                self.generic_visit(node)
            return function(*map(self.numbers, node.args))
        arguments = [self.visit(argument) for argument in node.args]
        options = {str(keyword.arg): self.visit(keyword.value) for keyword in node.keywords}
        if name == "c" and not options:
            return arguments
        if name in FACTORS or name in _CONTRASTS:
            try:
                return _CONTRASTS.get(name, _coded)(*arguments, **options)
            except TypeError:
                raise FormulaError(f"Cannot read {ast.unparse(node)}. {FACTOR_USAGE}") from None
        if not node.args:
            self.generic_visit(node)
        sizes = [*arguments[1:], *options.values()] if name in ("poly", "bs", "cr") else []
        if any(isinstance(size, int | float) and size > MAX_KNOTS for size in sizes):
            raise LimitError(
                f"{ast.unparse(node)} asks for too many columns; the limit is {MAX_KNOTS}."
            )
        learnt, values = self.state.setdefault(ast.unparse(node), {}), as_numbers(arguments[0])
        if name == "bs" and (problem := _beyond_range(node, values, learnt)):
            raise DataError(
                f"{problem} Predict within it, or use s(...) or cr(...), which continue as lines."
            )
        value = _LEARNING[name](values, *arguments[1:], **options, _state=learnt)
        if name == "cr" and learnt["constraints"] is None:  # its functions add up to 1
            return FactorValues(value, spans_intercept=True, drop_field=1)
        return value


def _spelt(side: Any) -> Any:
    """One side of a comparison, with each text as its `spelling`."""

    def spelt(label: Any) -> Any:
        return spelling(label) if isinstance(label, str) else label

    if not is_factor(side):
        return np.asarray(spelt(side), dtype=object)
    levels = np.array([*map(spelt, side.cat.categories), np.nan], dtype=object)
    return levels[side.cat.codes.to_numpy()]


def _coded(values: Values, /, contrasts: Any = None, levels: Any = None) -> Coded:
    """Raises TypeError unless the arguments are a coding and a list."""
    if contrasts in _CONTRASTS.values():
        contrasts = contrasts()
    is_matrix = isinstance(contrasts, list) and np.ndim(contrasts) == 2
    if not (is_matrix or isinstance(contrasts, Contrasts | None)):
        raise TypeError
    if not isinstance(levels, list | None):
        raise TypeError
    return Coded(values, contrasts, levels)


def extrapolation_notes(columns: Mapping[str, Values], state: dict[str, Any]) -> Iterator[Note]:
    """A note for each spline that `state` has learnt, and whose range these columns leave."""
    for code, learnt in state.items():
        call = parse(code)
        if isinstance(call, ast.Call) and set(column_names(call, list(columns))) <= set(columns):
            values = as_numbers(_Interpreter(columns, state).visit(call.args[0]))
            if problem := _beyond_range(call, values, learnt):
                finding = f"{problem} It is continued as a straight line: this is extrapolation."
                yield Note("extrapolation", finding, terms=(code,))


def _beyond_range(call: ast.Call, values: Values, learnt: dict[str, Any]) -> str:
    """A sentence, if a spline meets values beyond its range and was not told what to do there."""
    if "lower_bound" not in learnt or any(own.arg == "extrapolation" for own in call.keywords):
        return ""
    low, high, code = learnt["lower_bound"], learnt["upper_bound"], ast.unparse(call)
    if not (beyond := int(((values < low) | (values > high)).sum())):
        return ""
    return f"{beyond:,} value(s) lie beyond the range of {code}, {low:.6g} to {high:.6g}."
