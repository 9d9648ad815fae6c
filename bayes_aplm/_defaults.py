"""The options that a call leaves unnamed, resolved from those that it names.

With none named, both engines select whole terms and allow for a wrong covariance. A named option
is never overruled, and the others are set so that they do not refuse it.
"""

from dataclasses import replace
from typing import Any, NamedTuple

from bayes_aplm.bayesian.chains._run import LONGER, Run
from bayes_aplm.core._arguments import choice, count, flag, number
from bayes_aplm.core._limits import MAX_CHAINS
from bayes_aplm.design._design import Design
from bayes_aplm.design._splines import DEFAULT_KNOTS
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist.inference._errors import ERRORS
from bayes_aplm.priors import Prior

_DRAWS, _TUNE, _TARGET_ACCEPT, _CAREFUL_ACCEPT = 1_000, 400, 0.9, 0.99


class FitMethod(NamedTuple):
    """The options of `fit` whose defaults depend on the others."""

    select: str
    trust: bool
    se: str
    knots: Any
    firth: bool | None
    """Whether the fit has Firth's adjustment; None if it has it only where it needs it."""


def fit_method(
    design: Design,
    *,
    paper: bool,
    penalised: bool,
    names_columns: bool,
    select: str | None,
    trust_covariance: bool | None,
    se: str | None,
    knots: Any,
    bias_reduction: bool | None,
) -> FitMethod:
    """The method of a fit. `names_columns` says whether some option applies to single columns."""
    if select is None:
        select = "columns" if paper or names_columns else "terms"
    if trust_covariance is None:
        trust_covariance = paper or not penalised
    if se is None:
        se = "robust" if paper and not design.schedule.crossed_with else "corrected"
    if knots is None:
        knots = DEFAULT_KNOTS if paper else "auto"
    if not ERRORS[choice("kind of standard error", se, ERRORS)].robust and design.schedule.sampling:
        raise APLMError(
            f"se={se!r} would take the sampling weights for precisions. Use se='corrected'."
        )
    if se != "corrected" and (item := design.schedule.crossed_with):
        raise APLMError(f"se={se!r} would ignore the values of {item}. Use se='corrected'.")
    trust, firth = _trusts(design, trust_covariance), _firth(design, paper, bias_reduction)
    return FitMethod(select, trust, se, knots, firth)


def _firth(design: Design, paper: bool, bias_reduction: bool | None) -> bool | None:
    """A probability always gets Firth's adjustment, and a count if it needs it to be finite."""
    family = design.family
    if bias_reduction is not None:
        if flag("bias_reduction", bias_reduction) and not family.reweighted:
            raise APLMError("A Gaussian fit has no bias to reduce. Leave bias_reduction out.")
        return bool(bias_reduction)
    if not family.discrete:
        return False
    return True if family.is_share and not paper else None


class SampleMethod(NamedTuple):
    """The options of `sample` whose defaults depend on the others."""

    trust: bool | None
    """None calibrates the posterior if the full model can be fitted."""
    runs: tuple[Run, ...]
    """A second run is made if the first fails its diagnostics."""


def sample_method(
    design: Design,
    prior: Prior,
    *,
    trust_covariance: bool | None,
    sampler: str | None,
    target_accept: float | None,
    draws: int | None,
    tune: int | None,
    chains: int,
    cores: int | None,
    progress: bool,
) -> SampleMethod:
    """The method of a posterior. The sampler is Gibbs, unless some named option needs NUTS."""
    trust = None if trust_covariance is None else _trusts(design, trust_covariance)
    if sampler is None:
        generative = trust and design.family.reweighted
        needs_nuts = generative or not prior._proposes or target_accept is not None
        sampler = "nuts" if needs_nuts else "gibbs"
    run = Run(
        choice("sampler", sampler, ("nuts", "gibbs")),
        _DRAWS if draws is None else count("draws", draws, 10),
        _TUNE if tune is None else count("tune", tune, 10),
        count("chains", chains, most=MAX_CHAINS),
        None if cores is None else count("cores", cores),
        _TARGET_ACCEPT if target_accept is None else number("target_accept", target_accept, 0, 1),
        bool(progress),
    )
    if draws is not None:
        return SampleMethod(trust, (run,))
    longer = replace(run, draws=LONGER * _DRAWS, tune=run.tune if tune else LONGER * _TUNE)
    if target_accept is None:
        longer = replace(longer, target_accept=_CAREFUL_ACCEPT)
    return SampleMethod(trust, (run, longer))


def _trusts(design: Design, trust_covariance: bool) -> bool:
    """Sampling weights and crossed items make every covariance a working one."""
    working = design.schedule.sampling or design.schedule.crossed_with
    return flag("trust_covariance", trust_covariance) and not working
