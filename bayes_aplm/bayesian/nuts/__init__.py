"""NUTS on the model with its coefficients integrated out."""
