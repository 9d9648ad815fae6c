"""The thresholds that decide an answer, a warning or a concern, each with its reason.

Tolerances of arithmetic stay beside their algorithms, and limits of size are in `_limits.py`.
"""

# How few independent units are few. It depends on what must be learnt from them.
FEW_TO_SELECT = 20
"""Below this, the calibration's t factor lets only strong effects through, and a report says so."""
FEW_OUTER_UNITS = 30
"""Below this, t is clearly wider than the normal law, so nesting has a price worth naming."""
FEW_FOR_RSM = 100
"""Below this, RSM's components lie on a bent ridge, where both samplers need short steps."""
LEAST_FREEDOM = 4
"""A report shows an effect at the last visit that leaves it this many degrees of freedom."""
AMPLE_FREEDOM = 13
"""With more degrees of freedom, a 95% t interval is at most a tenth wider than the normal one."""
WEAK_TEST = 3
"""With fewer denominator degrees of freedom than this for each column, F has little power."""

# Robust errors over model-based ones.
LARGE_RATIO = 1.3
"""At this ratio, a 5% test that trusts the covariance rejects in 13% of null studies."""
WRONG_SPREAD = 0.25
"""The standard deviation of log ratio under a wrong covariance. It makes `LARGE_RATIO` usual."""
POOR_FIT_RATIO = 1.5
"""A calibrated result allows for the ratio, so its report speaks only of this larger one."""

# Which model is fitted, and what is selected.
MOST_SHARE = 0.75
"""A full model may use up this share of the rows, and of the subjects. See docs/selection.md."""
MOST_COLUMNS = 200
"""With more linear columns, BIC's own charge lets noise in, so the extended one takes over."""
USUAL_SHARE, MOST_EXPECTED = 1 / 4, 10
"""By default a prior expects this share of the terms to be non-zero, and at most this many. The
extended BIC expects as many."""
DEVIANCE_RATIO = 1.5
"""The deviance replaces Wald's statistic when it is this many times as large. For two groups,
Wald's stops growing at about this ratio."""
DEVIANCE_RANGE = 2.0, 4.5
"""No verdict is at stake if the deviance has a lower |z| than the first, or Wald's statistic a
higher one than the second."""
SWING, STEADY = 3.0, 2.0
"""A curve's standard error within a gap, over that at its ends. Above the first, a default basis is
given up. A basis that replaces it must stay below the second."""
HEAVY_TAILS = 1.1
"""A posterior gives medians when its tails raise the overall mean this far above the median."""

# The checks.
LEVEL_OF_CHECK = 0.02
"""The chance that one check of assumptions raises a concern about a sound study. Six such checks
leave nine in ten sound studies in peace."""
LEVEL_OF_WARNING = 0.001
"""The same for a warning about the data, which every call gives unasked."""
LEVEL_OF_REFUSAL = 0.005
"""The same for the refusal of numbers that behave as the codes of groups. Few models have any."""
FEWEST_GROUPS = 5
"""A column with fewer values is a covariate, and no level of clustering."""
UNLOGGED_OFFSET = 10.0
"""The fall in deviance, in units of its mean for a subject, that shows an offset to lack its log.
It is about a χ² with a p-value of 0.001, were each subject's rows perfectly correlated."""
EXTREME_RESIDUAL = 6.0
"""In standard deviations. Normal errors reach it about once in 500 million rows."""
TURNING_SHIFT = 1.25
"""A subject must move a term's |z| this far, since anyone can tip a term on the threshold."""
OVERDISPERSED = 1.5
"""Counts whose variance is this many times their mean get the jackknife's errors."""
MOST_IMPUTATION_ERROR = 0.15
"""In standard errors. Twenty imputations stay below it until 45% of the information is missing."""
FEW_INCOMPLETE = 0.05
"""Leaving out a smaller share of the rows does little harm, whatever their responses."""
MAX_R_HAT, MIN_ESS = 1.01, 400
"""The limits of Vehtari et al. (2021) for four chains."""
FAILED_R_HAT = 1.1
"""Above Gelman and Rubin's older limit, the chains describe different posteriors."""
