"""Imputation of missing covariates that agrees with the model (Bartlett et al. 2015)."""
