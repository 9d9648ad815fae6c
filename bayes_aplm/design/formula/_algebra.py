"""The operators between a formula's variables, and its dot. formulaic multiplies them out.

It sees only stand-ins, so no column's name can be mistaken for an operator or for the intercept.
"""

import math
import re
from collections.abc import Callable, Hashable, Iterator
from itertools import groupby
from typing import Any, Generic, TypeVar

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode

from bayes_aplm.core._limits import MAX_EXPANSION_STEPS, require_columns
from bayes_aplm.design.formula._expressions import outside_quotes
from bayes_aplm.errors import FormulaError, LimitError

V = TypeVar("V", bound=Hashable)

_DOT = "_dot_"
_RANDOM_EFFECTS = (
    "Random effects are not written in the formula. For (1 | id), pass cluster='id' and "
    "covariance='exchangeable'. For (t | id), pass time='t' and covariance='slopes'. For "
    "(t || id), use covariance.RandomSlopes(rho=0). For (1 | site/id), add "
    "nested_in='site'. For (1 | id) + (1 | item), add crossed_with='item'. docs/from_r.md has "
    "more."
)


class Algebra(Generic[V]):
    """A formula whose variables are made by `read(text, is_column)`."""

    def __init__(self, text: str, read: Callable[[str, bool], V]) -> None:
        self._stand_ins: dict[V, str] = {}
        self._spelling = {_DOT: "."}
        # R writes powers with a caret, inside I(...) too, where Python would read an exclusive or.
        source, pieces = outside_quotes(text, lambda piece: piece.replace("^", "**")), []
        for token in self._guarded(lambda: list(tokenize(source))):
            kind, piece = token.kind.value, token.token
            if piece == "." and source[token.source_start] == ".":
                piece = _DOT
            elif kind in ("name", "python"):
                piece = self._stand_in(read(piece, kind == "name"))
                self._spelling[piece] = token.token
            elif kind == "operator" and "|" in piece:
                raise FormulaError(_RANDOM_EFFECTS)
            pieces.append(f"%{piece}%" if kind == "operator" and piece.isalpha() else piece)
        self._source, self.has_dot = " ".join(pieces), _DOT in pieces
        self._named = set(self._stand_ins)

    def mentioned(self, *, added: bool) -> list[V]:
        """The variables that the formula adds, the response included, or those it subtracts."""
        tree = self._guarded(lambda: DefaultFormulaParser().get_ast(self._source))
        found = {str(leaf) for leaf, plus in _leaves(tree) if plus == added}
        return [variable for variable, name in self._stand_ins.items() if name in found]

    def expand(self, dot: list[V]) -> tuple[V, bool, list[tuple[V, ...]]]:
        """The response, whether there is an intercept, and the terms in order of degree."""
        require_columns(len(dot))
        # formulaic is slow on thousands of terms. Two columns stand for each run of those that
        # only the dot names, which serves unless it multiplies them.
        few, hidden = list[V](), dict[V, list[V]]()
        for named, group in groupby(dot, lambda variable: variable in self._named):
            run = list(group)
            few += run if named else run[:2]
            hidden |= {run[1]: run[2:]} if len(run) > 2 and not named else {}
        response, intercept, terms = self._expand(few)
        if any(len(term) > 1 and not hidden.keys().isdisjoint(term) for term in terms):
            return self._expand(dot)
        whole = ([term, *zip(hidden.get(term[0], ()))] for term in terms)
        return response, intercept, [term for run in whole for term in run]

    def _expand(self, dot: list[V]) -> tuple[V, bool, list[tuple[V, ...]]]:
        names = list(map(self._stand_in, dot))
        # Groups keep the parser's recursion shallow.
        groups = [f"({' + '.join(names[i : i + 50])})" for i in range(0, len(names), 50)]
        formula = self._guarded(
            lambda: _multiply_out(self._source.replace(_DOT, f"({' + '.join(groups)})"))
        )
        variables = {name: variable for variable, name in self._stand_ins.items()}

        def product(term: Any) -> tuple[V, ...]:
            if odd := [factor.expr for factor in term.factors if factor.expr not in variables]:
                raise FormulaError(
                    f"{odd[0]!r} is not a term. Write arithmetic inside I(...), "
                    "and a column whose name is a number in backticks."
                )
            return tuple(variables[factor.expr] for factor in term.factors)

        left = list(getattr(formula, "lhs", []))
        if len(left) != 1 or len(left[0].factors) != 1:
            raise FormulaError(
                'The formula needs one response before the tilde, as in "y ~ x + s(z)". '
                "Write arithmetic on the response inside I(...)."
            )
        terms = [product(term) for term in formula.rhs if str(term) != "1"]
        return product(left[0])[0], len(terms) < len(formula.rhs), terms

    def _stand_in(self, variable: V) -> str:
        return self._stand_ins.setdefault(variable, f"_{len(self._stand_ins)}_")

    def _guarded(self, step: Callable[[], Any]) -> Any:
        try:
            return step()
        except (FormulaicError, SyntaxError) as error:
            line = str(error).splitlines()[0]
            problem = re.sub(r"_(\d+|dot)_", lambda name: self._spelling.get(name[0], "."), line)
            raise FormulaError(
                f"Cannot read the formula: {problem} "
                'It should look like "y ~ a + b + s(z)", with unusual column names in backticks.'
            ) from None
        except RecursionError:
            raise LimitError(
                "The formula is too long for its parser. Write a dot for all remaining columns, "
                'as in "y ~ . + s(z)", or group the terms in parentheses.'
            ) from None


def _leaves(tree: Any) -> Iterator[tuple[Any, bool]]:
    """Each token, and whether it stands outside everything that is subtracted."""
    waiting = [(tree, True)]
    while waiting:
        node, plus = waiting.pop()
        if isinstance(node, ASTNode):
            waiting += [(argument, plus) for argument in node.args[:-1]]
            waiting += [(last, plus and node.operator.symbol != "-") for last in node.args[-1:]]
        else:
            yield node, plus


def _multiply_out(source: str) -> Any:
    parser = DefaultFormulaParser()
    _count_terms(tree := parser.get_ast(source))
    return Formula(parser.get_terms_from_ast(tree, context={}))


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
