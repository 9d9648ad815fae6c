"""The terms of a model: what each is called, the columns that it owns, and its margins."""

import ast
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from bayes_aplm.design.formula._expressions import dotted_name, parse
from bayes_aplm.design.formula._parser import Variable, read_term


@dataclass(frozen=True)
class Term:
    """One term of the formula, linear or smooth."""

    label: str
    """Such as `site`, `arm:week` or `s(week)`."""
    variables: tuple[Variable, ...]
    columns: range
    """Its place among the coefficients."""
    smooth: int | None = None
    """The number of its smooth, whose argument is the last variable; None for a linear term."""
    margins: tuple[str, ...] = ()
    """The labels of the model's terms that lie below it, as `arm` and `week` do `arm:week`."""
    recoded: Mapping[str, Variable] = field(default_factory=dict, compare=False)
    """As in `ParsedFormula`: such a `C(week)` lies below `arm:week`."""

    @property
    def factors(self) -> list[str]:
        """What it is a product of. A power repeats its column, and a curve adds to its line."""
        return self.line if self.smooth is None else [*self.line, f"~{self.variables[-1].name}"]

    @property
    def line(self) -> list[str]:
        """The `factors` of a smooth's straight part, or of a linear term."""
        return [name for v in self.variables for name in _factors(self.recoded.get(v.name, v))]


def _factors(variable: Variable) -> list[str]:
    """`I(x**2)` is x twice and `I(a*b)` is a and b. Any other expression stands for itself."""
    if variable.is_column:
        return [variable.name]

    def product(node: ast.expr) -> list[str] | None:
        match node:
            case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))) if 0 < power < 100:
                return (base := product(left)) and base * power
            case ast.BinOp(left, ast.Mult(), right):
                first, second = product(left), product(right)
                return first and second and first + second
        return [name] if (name := dotted_name(node)) else None

    match parse(variable.expression):
        case ast.Call(ast.Name("I"), [argument]):
            return product(argument) or [variable.name]
    return [variable.name]


def lying_below(products: Sequence[list[str]]) -> dict[int, list[int]]:
    """For each product of several factors, the numbers of those that are a proper part of it."""
    holding: dict[str, list[int]] = {}
    for k, product in enumerate(products):
        holding.setdefault(product[0], []).append(k)
    return {
        j: sorted(
            k
            for name in set(product)
            for k in holding.get(name, ())
            if len(products[k]) < len(product) and Counter(products[k]) < Counter(product)
        )
        for j, product in enumerate(products)
        if len(product) > 1
    }


def with_margins(terms: Iterable[Term]) -> tuple[Term, ...]:
    """The terms, each told its margins among them. A smooth is one through its line too."""
    terms = list(terms)
    owners = [*range(len(terms)), *(k for k, t in enumerate(terms) if t.smooth is not None)]
    lines = [terms[k].line for k in owners[len(terms) :]]
    for k, below in lying_below([*(term.factors for term in terms), *lines]).items():
        if k < len(terms):
            labels = (terms[j].label for j in sorted({owners[j] for j in below} - {k}))
            terms[k] = replace(terms[k], margins=tuple(labels))
    return tuple(terms)


def find_terms(terms: Sequence[Term], text: str, available: list[str]) -> list[Term]:
    """The terms that `text` spells in any order; else those made of the columns that it names."""
    spelt = {variable.name for variable in read_term(text)}
    if found := [term for term in terms if {v.name for v in term.variables} == spelt]:
        return found
    return [
        term
        for term in terms
        if {name for v in term.variables for name in v.columns(available)} in (spelt, {text})
    ]
