"""The Bayesian counterpart in PyMC. Private; see `APLM.sample` and `APLM.to_pymc`."""

from bayes_aplm.bayesian._scratch import lend_folders

lend_folders()
