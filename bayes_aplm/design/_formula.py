"""A formula's text becomes a response, linear terms and smooths. formulaic does the algebra."""

import ast
import keyword
import math
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode

from bayes_aplm.core._arguments import choice, count, unknown
from bayes_aplm.core._limits import MAX_EXPANSION_STEPS, MAX_KNOTS, require_columns
from bayes_aplm.design._expressions import QUOTED, column_names, dotted_name, parse
from bayes_aplm.errors import FormulaError, LimitError
from bayes_aplm.storage._tags import stored

_SMOOTH_OPTIONS = ("knots", "degree", "placement")
_SMOOTH_USAGE = 'Write s(z, knots=6, degree=3, placement="uniform"); knots counts interior knots.'


@stored("variable")
@dataclass(frozen=True)
class Variable:
    """A column, or an expression in columns, under the name that labels it in results."""

    name: str
    is_column: bool

    def columns(self, available: list[str]) -> list[str]:
        return [self.name] if self.is_column else list(column_names(parse(self.name), available))


@stored("smooth")
@dataclass(frozen=True)
class Smooth:
    """One `s(...)` term."""

    variable: Variable
    knots: int | None = None
    degree: int = 3
    placement: str = "uniform"

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def label(self) -> str:
        return f"s({self.name})"


@stored("formula")
@dataclass(frozen=True)
class ParsedFormula:
    """A parsed formula. Each linear term is a product of variables."""

    response: Variable
    intercept: bool
    linear: tuple[tuple[Variable, ...], ...]
    smooths: tuple[Smooth, ...]

    @property
    def linear_variables(self) -> list[Variable]:
        return list(dict.fromkeys(variable for term in self.linear for variable in term))

    @property
    def implied(self) -> list[Variable]:
        """Main effects that a smooth supplies: `arm:t + s(t)` is coded as if t were a term."""
        interacting = [v for v in self.linear_variables if (v,) not in self.linear]
        return [smooth.variable for smooth in self.smooths if smooth.variable in interacting]

    def columns(self, available: list[str], *, response: bool) -> list[str]:
        """The data's columns that the predictors, and optionally the response, read."""
        variables = [self.response] if response else []
        variables += [*self.linear_variables, *(smooth.variable for smooth in self.smooths)]
        return list(dict.fromkeys(name for v in variables for name in v.columns(available)))


def parse_formula(text: str, available: list[str], reserved: Collection[str]) -> ParsedFormula:
    """Parse `text`. A dot stands for the available columns that nothing else uses or reserves."""
    if not isinstance(text, str):
        raise FormulaError(f'The formula must be text such as "y ~ x + s(z)", not {text!r}.')
    # R writes powers with a caret, inside I(...) too, where Python would read an exclusive or.
    pieces = QUOTED.split(text)
    pieces[::2] = [piece.replace("^", "**") for piece in pieces[::2]]
    try:
        source = _expand_dot("".join(pieces), available, reserved)
        source, hidden = _hide_awkward_names(source)
        parser = DefaultFormulaParser()
        _count_terms(tree := parser.get_ast(source))
        formula = Formula(parser.get_terms_from_ast(tree, context={}))
    except (FormulaicError, SyntaxError) as error:
        raise FormulaError(
            f"Cannot read the formula: {str(error).splitlines()[0]} "
            'It should look like "y ~ a + b + s(z)", with unusual column names in backticks.'
        ) from None
    except RecursionError:
        raise LimitError(
            "The formula is too long for its parser. Write a dot for all remaining columns, "
            'as in "y ~ . + s(z)", or group the terms in parentheses.'
        ) from None
    left = list(getattr(formula, "lhs", []))
    if len(left) != 1 or len(left[0].factors) != 1:
        raise FormulaError(
            'The formula needs one response before the tilde, as in "y ~ x + s(z)". '
            "Write arithmetic on the response inside I(...)."
        )
    return _sort_terms(_variable(left[0].factors[0], hidden), formula.rhs, hidden)


def _hide_awkward_names(source: str) -> tuple[str, dict[str, str]]:
    """Stand-ins for the backticked names that formulaic garbles inside a call: `class`, `µg/L`."""
    hidden: dict[str, str] = {}
    for name in dict.fromkeys(piece[1:-1] for piece in QUOTED.findall(source) if piece[0] == "`"):
        if keyword.iskeyword(name) or unicodedata.normalize("NFKC", name) != name:
            hidden[stand_in := f"_hidden_{len(hidden)}_"] = name
            source = source.replace(f"`{name}`", stand_in)
    return source, hidden


def _sort_terms(response: Variable, right: Any, hidden: dict[str, str]) -> ParsedFormula:
    intercept, linear, smooths = False, [], []
    for term in right:
        if str(term) == "1":
            intercept = True
            continue
        variables = tuple(_variable(factor, hidden) for factor in term.factors)
        if len(variables) == 1 and (smooth := _smooth(variables[0])):
            smooths.append(smooth)
        else:
            linear.append(variables)
    names = [smooth.name for smooth in smooths]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise FormulaError(f"The formula has two smooths of {repeated[0]!r}. Keep one.")
    if not (intercept or linear):
        raise FormulaError("The formula needs an intercept or a linear term. Remove the 0 or -1.")
    return ParsedFormula(response, intercept, tuple(linear), tuple(smooths))


def _variable(factor: Any, hidden: dict[str, str]) -> Variable:
    if factor.eval_method.value == "literal":
        raise FormulaError(
            f"{factor.expr!r} is not a term. Write arithmetic inside I(...), "
            "and a column whose name is a number in backticks."
        )
    text, is_column = factor.expr, factor.eval_method.value == "lookup"
    for stand_in, name in hidden.items():
        text = text.replace(stand_in, name if is_column else f"`{name}`")
    return Variable(text, is_column)


def _smooth(variable: Variable) -> Smooth | None:
    call = None if variable.is_column else parse(variable.name)
    if not isinstance(call, ast.Call) or dotted_name(call.func) != "s":
        return None
    try:
        options = dict(zip(_SMOOTH_OPTIONS, map(ast.literal_eval, call.args[1:]), strict=False))
        options |= {str(given.arg): ast.literal_eval(given.value) for given in call.keywords}
        argument = call.args[0]
    except (ValueError, IndexError):
        raise FormulaError(
            f"{variable.name}: a smooth takes one column, then constant options. {_SMOOTH_USAGE}"
        ) from None
    for option in options:
        if option not in _SMOOTH_OPTIONS:
            problem = unknown("option", option, _SMOOTH_OPTIONS)
            raise FormulaError(f"{variable.name}: {problem} {_SMOOTH_USAGE}")
    knots = None if options.get("knots") is None else count("knots", options["knots"], 0)
    degree = count("degree", options.get("degree", 3))
    if (knots or 0) > MAX_KNOTS or degree > 5:
        raise LimitError(f"{variable.name}: the limits are {MAX_KNOTS} knots and degree 5.")
    placement = choice("placement", options.get("placement", "uniform"), ("uniform", "quantile"))
    column = dotted_name(argument)
    inner = Variable(column or ast.unparse(argument), column is not None)
    return Smooth(inner, knots, degree, placement)


def _expand_dot(source: str, available: list[str], reserved: Collection[str]) -> str:
    """Replace a lone dot by the remaining columns, and refuse lme4's bar on the way."""
    tokens = list(tokenize(source))
    if any(token.kind.value == "operator" and "|" in token.token for token in tokens):
        raise FormulaError(
            "Random effects such as (1|id) are not written in the formula. Pass cluster='id' with "
            "covariance='exchangeable' for a random intercept, or 'rsm' to add serial correlation."
        )
    dots = [t for t in tokens if t.token == "." and source[t.source_start] == "."]
    if not dots:
        return source
    used = set(reserved)
    for token in tokens:
        if token.kind.value == "name":
            used.add(token.token)
        elif token.kind.value == "python":
            variable = Variable(token.token, is_column=False)
            smooth = _smooth(variable)
            used.update((smooth.variable if smooth else variable).columns(available))
    rest = [f"`{name}`" for name in available if name not in used]
    if not rest:
        raise FormulaError("The dot in the formula stands for no column: all are used. Remove it.")
    require_columns(len(rest))
    # Groups keep the parser's recursion shallow.
    groups = [f"({' + '.join(rest[i : i + 50])})" for i in range(0, len(rest), 50)]
    for dot in reversed(dots):
        source = (
            f"{source[: dot.source_start]}({' + '.join(groups)}){source[dot.source_start + 1 :]}"
        )
    return source


def _count_terms(node: Any) -> float:
    """An upper bound on the terms under `node`, refusing before formulaic multiplies them out."""
    total = 0.0
    while isinstance(node, ASTNode) and node.operator.symbol in "+-" and len(node.args) == 2:
        total += _count_terms(node.args[1])
        node = node.args[0]
    if not isinstance(node, ASTNode):
        return total + 1
    symbol, counts = node.operator.symbol, [_count_terms(argument) for argument in node.args]
    if symbol == "**":
        exponent = str(node.args[1])
        order, size = int(exponent) if exponent.isdigit() else 1, int(counts[0])
        terms = float(sum(math.comb(size, k) for k in range(1, min(order, size, 12) + 1)))
        require_columns(terms, "terms")
        if order * math.log(max(size, 2)) > math.log(MAX_EXPANSION_STEPS):
            raise LimitError(
                f"Expanding {size} terms to order {order} exceeds the limit of "
                f"{MAX_EXPANSION_STEPS:,} products. Lower the order of the interactions."
            )
    elif symbol in (":", "in"):
        terms = math.prod(counts)
    else:
        terms = sum(counts) + (math.prod(counts) if symbol == "*" else 0)
    require_columns(total + terms - 2, "terms")  # the response and the intercept are counted too
    return total + terms
