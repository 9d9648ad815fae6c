"""A formula's text becomes a response, linear terms and smooths."""

import ast
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from bayes_aplm.core._arguments import choice, count, listing, unknown
from bayes_aplm.core._limits import MAX_KNOTS
from bayes_aplm.design.formula._algebra import Algebra
from bayes_aplm.design.formula._expressions import (
    FACTORS,
    RECODINGS,
    SUBJECT_MEAN,
    as_r_reads,
    column_names,
    dotted_name,
    parse,
)
from bayes_aplm.errors import FormulaError, LimitError
from bayes_aplm.storage._tags import stored

_SMOOTH_OPTIONS = ("knots", "degree", "placement")
_SMOOTH_USAGE = (
    'Write s(z, knots=6, degree=3, placement="uniform", by=group); knots counts interior knots.'
)


@stored("variable")
@dataclass(frozen=True)
class Variable:
    """A column, or an expression in columns, under the name that labels it in results."""

    name: str
    is_column: bool
    code: str | None = None
    """The expression in Python's order of operators, where `name` relies on R's."""

    @property
    def expression(self) -> str:
        return self.code or self.name

    def columns(self, available: list[str]) -> list[str]:
        if self.is_column:
            return [self.name]
        return list(column_names(parse(self.expression), available))


@stored("smooth")
@dataclass(frozen=True)
class Smooth:
    """One `s(...)` term. With `by`, it is the departure from the common curve."""

    variable: Variable
    knots: int | None = None
    degree: int = 3
    placement: str = "uniform"
    by: Variable | None = None

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def label(self) -> str:
        return f"s({self.name})" if self.by is None else f"{self.by.name}:s({self.name})"

    @property
    def key(self) -> str:
        """The smooth's row in a table of smooths."""
        return self.name if self.by is None else self.label

    @property
    def variables(self) -> tuple[Variable, ...]:
        return (self.variable,) if self.by is None else (self.by, self.variable)


@stored("formula")
@dataclass(frozen=True)
class ParsedFormula:
    """A parsed formula. Each linear term is a product of variables."""

    response: Variable
    intercept: bool
    linear: tuple[tuple[Variable, ...], ...]
    smooths: tuple[Smooth, ...]
    """The common curves, then the departures from them."""
    offsets: tuple[Variable, ...] = ()
    """The terms whose coefficient is 1."""
    absorbed: int = 0
    """How many of the first linear terms belong to the fixed effects."""

    @property
    def common(self) -> tuple[Smooth, ...]:
        return tuple(smooth for smooth in self.smooths if smooth.by is None)

    @property
    def linear_variables(self) -> list[Variable]:
        return list(dict.fromkeys(variable for term in self.linear for variable in term))

    @property
    def variables(self) -> list[Variable]:
        """All but the response."""
        smoothed = (smooth.variable for smooth in self.smooths)
        return list(dict.fromkeys([*self.linear_variables, *smoothed, *self.offsets]))

    @cached_property
    def factor_columns(self) -> set[str]:
        """The columns that stand in `C(...)`."""
        coded = (v for v in (self.response, *self.variables) if _calls(v, *FACTORS))
        return {name for variable in coded for name in variable.columns([])}

    @property
    def logs_response(self) -> bool:
        """Whether the response is written as a natural logarithm."""
        return _calls(self.response, "log", "np.log")

    @property
    def offset_column(self) -> str:
        """The column of a single offset that is written with no function of it; else nothing."""
        call = parse(self.offsets[0].expression) if len(self.offsets) == 1 else None
        return (dotted_name(call.args[0]) or "") if isinstance(call, ast.Call) and call.args else ""

    @property
    def implied(self) -> list[Variable]:
        """Main effects that another term supplies: with `s(t)` or `C(t)` in the formula, `arm:t` is
        coded as if t were a term."""
        smoothed = [smooth.variable for smooth in self.common if smooth.variable in self._unmatched]
        return list(dict.fromkeys([*smoothed, *self.recoded.values()]))

    @cached_property
    def recoded(self) -> dict[str, Variable]:
        """By name, each main effect such as `C(t)` or `poly(t, 2)` that supplies such a t."""
        found, mains = {}, {term[0] for term in self.linear if len(term) == 1}
        # Only beside its other factors' main effects would the interaction repeat that column.
        beside = [set(term) - mains for term in self.linear if len(term) > 1]
        for variable in mains if self._unmatched else ():
            call = parse(variable.expression) if _holds_its_line(variable) else None
            if isinstance(call, ast.Call) and call.args:
                column = Variable(dotted_name(call.args[0]) or "", True)
                if {column} in beside and (self.intercept or dotted_name(call.func) in FACTORS):
                    found[variable.name] = column
        return found

    @cached_property
    def _unmatched(self) -> set[Variable]:
        """The variables of interactions that are not terms themselves."""
        inside = {variable for term in self.linear if len(term) > 1 for variable in term}
        return inside - {term[0] for term in self.linear if len(term) == 1}

    def columns(self, available: list[str], *, response: bool) -> list[str]:
        """The data's columns that the predictors, and optionally the response, read."""
        variables = [self.response] if response else []
        variables += self.variables
        return list(dict.fromkeys(name for v in variables for name in v.columns(available)))


def parse_formula(text: str, available: list[str], reserved: Collection[str]) -> ParsedFormula:
    """Parse `text`. A dot stands for the available columns that nothing else adds or reserves."""
    if not isinstance(text, str):
        raise FormulaError(f'The formula must be text such as "y ~ x + s(z)", not {text!r}.')
    algebra = Algebra(text, _variable)
    subtracted = algebra.mentioned(added=False) if "offset" in text else []  # it parses again
    if taken := [v.name for v in subtracted if _calls(v, "offset")]:
        raise FormulaError(
            f"{taken[0]} is subtracted, which R reads as adding it. Write + {taken[0]}, with any "
            "minus sign inside its brackets, or leave it out."
        )
    if not algebra.has_dot:
        return _sort_terms(*algebra.expand([]))
    used = {name for v in algebra.mentioned(added=True) for name in _columns_of(v, available)}
    free = [name for name in available if name not in reserved]
    if not (dot := [Variable(name, True) for name in free if name not in used]):
        raise FormulaError("The dot in the formula stands for no column: all are used. Remove it.")
    parsed = _sort_terms(*algebra.expand(dot))
    _refuse_unclear_dot(algebra, parsed, dot, free, available)
    return parsed


def _refuse_unclear_dot(
    algebra: Algebra[Variable],
    parsed: ParsedFormula,
    dot: list[Variable],
    free: list[str],
    available: list[str],
) -> None:
    """Refuse a dot that may stand for less than its writer meant."""
    whole = [term[0] for term in parsed.linear if len(term) == 1 and _holds_its_line(term[0])]
    settled = [parsed.response, *whole, *(smooth.variable for smooth in parsed.smooths), *dot]
    settled += parsed.offsets
    covered = {name for variable in settled for name in variable.columns(available)}
    if others := [Variable(name, True) for name in free if name not in covered]:
        own = set(map(frozenset, parsed.linear))
        lacking = [t for t in algebra.expand([*dot, *others])[2] if set(t) & set(others)]
        if labels := [":".join(v.name for v in t) for t in lacking if frozenset(t) not in own]:
            raise FormulaError(
                f"The formula uses some columns beside the dot, so it is unclear whether the model "
                f"has {listing(labels)}. To have them, as R does, add + {' + '.join(labels[:5])}. "
                f"To leave them out, add - {' - '.join(labels[:5])}."
            )


def _holds_its_line(variable: Variable) -> bool:
    """Whether a term such as `C(k)` or `poly(x, 2)` makes its column redundant."""
    return _calls(variable, *RECODINGS)


def _columns_of(variable: Variable, available: list[str]) -> list[str]:
    """The columns that a term takes from the dot. A subject's mean stands beside its column."""
    if _calls(variable, SUBJECT_MEAN):
        return []
    smooth = _smooth(variable)
    return [
        name for v in (smooth.variables if smooth else [variable]) for name in v.columns(available)
    ]


def _sort_terms(
    response: Variable, intercept: bool, terms: list[tuple[Variable, ...]]
) -> ParsedFormula:
    """A departure brings its common curve and its main effect."""
    linear, smooths, offsets = [], [], []
    for variables in terms:
        if any(_calls(variable, "offset") for variable in variables):
            if len(variables) > 1:
                raise FormulaError("An offset must stand alone as a term, as in y ~ x + offset(w).")
            offsets.append(variables[0])
            continue
        if (smooth := _smooth_term(variables)) is None:
            linear.append(variables)
            continue
        smooths.append(smooth)
        if smooth.by is not None and (smooth.by,) not in [*terms, *linear]:
            linear.append((smooth.by,))
    labels = [smooth.label for smooth in smooths]
    if repeated := [smooth.name for smooth in smooths if labels.count(smooth.label) > 1]:
        raise FormulaError(f"The formula has two smooths of {repeated[0]!r}. Keep one.")
    common = {smooth.name: smooth for smooth in smooths if smooth.by is None}
    departures = [smooth for smooth in smooths if smooth.by is not None]
    for smooth in departures:
        common.setdefault(smooth.name, replace(smooth, by=None))
    for smooth in departures:
        if (by := smooth.variables[0].name) in common:
            raise FormulaError(
                f"{smooth.label} needs {by!r} as a linear term, which s({by}) already contains. "
                f"Write {by} for s({by}), or cut it into groups for by=."
            )
    if not (intercept or linear):
        raise FormulaError("The formula needs an intercept or a linear term. Remove the 0 or -1.")
    ordered = tuple(sorted(linear, key=len))
    curves = (*common.values(), *departures)
    return ParsedFormula(response, intercept, ordered, curves, tuple(offsets))


def _calls(variable: Variable, *functions: str) -> bool:
    call = None if variable.is_column else parse(variable.expression)
    return isinstance(call, ast.Call) and dotted_name(call.func) in functions


def _smooth_term(variables: tuple[Variable, ...]) -> Smooth | None:
    """`s(t)`, `s(t, by=g)` or `g:s(t)`; None for a linear term."""
    if len(variables) == 1:
        return _smooth(variables[0])
    read = {variable: _smooth(variable) for variable in variables}
    if not (smooths := [smooth for smooth in read.values() if smooth]):
        return None
    if len(variables) > 2 or len(smooths) > 1 or smooths[0].by:
        raise FormulaError(
            f"{':'.join(v.name for v in variables)}: a smooth can vary with one other variable, as "
            "in s(z, by=group). To let it vary with two factors, join them in one column."
        )
    return replace(smooths[0], by=next(v for v in variables if not read[v]))


def _variable(text: str, is_column: bool) -> Variable:
    """An expression is labelled as Python prints it, unless R would read that in another way."""
    if is_column:
        return Variable(text, True)
    name = code = as_r_reads(text)
    with suppress(FormulaError):
        name = printed if as_r_reads(printed := ast.unparse(parse(text))) == code else text.strip()
    return Variable(name, False, None if name == code else code)


def read_term(text: str) -> list[Variable]:
    """The variables of one term as a user spells it; none if the text is anything else."""
    with suppress(FormulaError):
        if len(terms := Algebra(f"_ ~ {text}", _variable).expand([])[2]) == 1:
            return list(smooth.variables if (smooth := _smooth_term(terms[0])) else terms[0])
    return []


def _smooth(variable: Variable) -> Smooth | None:
    call = None if variable.is_column else parse(variable.expression)
    if not isinstance(call, ast.Call) or dotted_name(call.func) != "s":
        return None
    try:
        options = dict(zip(_SMOOTH_OPTIONS, map(ast.literal_eval, call.args[1:]), strict=False))
        named = {str(given.arg): given.value for given in call.keywords}
        by = named.pop("by", None)
        options |= {option: ast.literal_eval(value) for option, value in named.items()}
        argument = call.args[0]
    except (ValueError, IndexError):
        raise FormulaError(
            f"{variable.name}: a smooth takes one column, then constant options. {_SMOOTH_USAGE}"
        ) from None
    for option in options:
        if option not in _SMOOTH_OPTIONS:
            problem = unknown("option", option, (*_SMOOTH_OPTIONS, "by"))
            raise FormulaError(f"{variable.name}: {problem} {_SMOOTH_USAGE}")
    knots = None if options.get("knots") is None else count("knots", options["knots"], 0)
    degree = count("degree", options.get("degree", 3))
    if (knots or 0) > MAX_KNOTS or degree > 5:
        raise LimitError(f"{variable.name}: the limits are {MAX_KNOTS} knots and degree 5.")
    placement = choice("placement", options.get("placement", "uniform"), ("uniform", "quantile"))
    if isinstance(by, ast.Constant) and isinstance(by.value, str):
        by = ast.Name(by.value)
    elif isinstance(by, ast.Constant | ast.List | ast.Tuple):
        raise FormulaError(f"{variable.name}: by takes one column. {_SMOOTH_USAGE}")
    return Smooth(_inner(argument), knots, degree, placement, _inner(by) if by else None)


def _inner(argument: ast.expr) -> Variable:
    column = dotted_name(argument)
    return Variable(column or ast.unparse(argument), column is not None)
