"""A small panel with a response of every family, and R's fits to it."""

import json

import pandas as pd

import bayes_aplm as ba
from tests.helpers import ROOT

PANEL = pd.read_csv(ROOT / "tests" / "reference" / "families.csv")
R = json.loads((ROOT / "tests" / "reference" / "families.json").read_text())
EXPOSURE = " + offset(log(days))"
# name: (the response, the offset, options)
CASES = {
    "logit": ("event", "", {"family": "binomial"}),
    "probit": ("event", "", {"family": ba.families.Binomial("probit")}),
    "trials": ("k", "", {"family": "binomial", "trials": "n"}),
    "logit with an offset": ("event", EXPOSURE, {"family": "binomial"}),
    "poisson": ("count", EXPOSURE, {"family": "poisson"}),
    "gamma": ("cost", EXPOSURE, {"family": "gamma"}),
    "gaussian": ("cost", " + offset(days)", {}),
    "negative_binomial": ("count", EXPOSURE, {"family": ba.families.NegativeBinomial(0.5)}),
}
LINKED = ["logit", "probit", "trials", "poisson", "negative_binomial", "gamma"]


def model(case, covariance="exchangeable", terms="arm + x + s(z)", data=PANEL, **more):
    response, offset, options = CASES[case]
    formula, options = f"{response} ~ {terms}{offset}", options | more
    return ba.APLM(formula, data, cluster="id", time="visit", covariance=covariance, **options)
