"""The thresholds that decide an answer, each with its reason."""

USUAL_SHARE, MOST_EXPECTED = 1 / 4, 10
"""By default a prior expects this share of the terms to be non-zero, and at most this many."""
