"""The formula reader against R's `model.matrix`, on generated formulas."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import orth

import bayes_aplm as ba
from bayes_aplm.design.formula._encoder import Encoder
from bayes_aplm.design.formula._parser import parse_formula
from bayes_aplm.design.table._columns import read_column
from bayes_aplm.storage._migrations import sizes_from_names
from tests.helpers import ROOT

FOLDER = ROOT / "tests" / "reference"
ANSWERS = json.loads((FOLDER / "formulas.json").read_text())
DATA = pd.read_csv(FOLDER / "formulas.csv")
PROBES = DATA[["probe1", "probe2"]].to_numpy()
NAMES = list(DATA.columns[:-2])


def read(formula):
    """The columns before the check for collinearity, which R does not make."""
    parsed = parse_formula(formula, NAMES, ())
    values = {name: read_column(DATA, name).values for name in NAMES}
    encoder = Encoder(parsed, dict.fromkeys(NAMES, ""))
    return encoder, encoder.linear(values, DATA.index, [])


def same_space(x, answer):
    basis = orth(x / np.maximum(np.linalg.norm(x, axis=0), 1e-150), 1e-9)
    return np.allclose([basis.shape[1], *((basis.T @ PROBES) ** 2).sum(axis=0)], answer, 1e-6)


def outcome(formula):
    """Either "same", or the difference in docs/from_r.md that accounts for the result."""
    try:
        encoder, linear = read(formula)
    except ba.FormulaError as error:
        if "as R does" in str(error):
            return "dot"
        return "no terms" if ANSWERS[formula]["r"][0] == 0 else "refused"
    if not encoder.aliases:  # what version 1 files rely on
        terms = [[variable.name for variable in term] for term in encoder.terms.linear]
        columns = list(linear.names[encoder.terms.intercept :])
        assert sizes_from_names(columns, terms) == list(linear.term_sizes), formula
    if same_space(linear.x, ANSWERS[formula]["r"]):
        return "same"
    if not same_space(linear.x, ANSWERS[formula]["documented"]):
        return "unexplained"
    if "%in%" in formula:
        return "nesting"
    flags = (v for v in linear.values.values() if set(np.ravel(v)) <= {0, 1})
    return "boolean" if next(flags, None) is not None else "margins"


@pytest.fixture(scope="module")
def outcomes():
    return pd.Series({formula: outcome(formula) for formula in ANSWERS})


def test_every_difference_is_a_documented_one(outcomes):
    assert len(outcomes) > 300
    assert outcomes[outcomes.isin(["refused", "unexplained"])].to_dict() == {}


def test_logic_and_arithmetic_never_differ(outcomes):
    alone = outcomes[[bool(re.fullmatch(r"y ~ I\([^I:]*\)", text)) for text in outcomes.index]]
    assert len(alone) > 40
    assert set(alone) == {"same"}
