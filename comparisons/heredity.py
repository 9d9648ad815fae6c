"""Simulation-based calibration of spike-and-slab, where terms need their margins."""

from comparisons import common
from comparisons.calibration import HEREDITARY, PAIRS, TERMS, TREND, Case, report

CASES = (
    Case(HEREDITARY, "exchangeable", PAIRS, "terms"),
    Case(HEREDITARY, "exchangeable", PAIRS, "terms", "gibbs"),
    Case(HEREDITARY, "slopes", TERMS, "terms", "gibbs"),
    Case(HEREDITARY, "slopes", TREND, "terms", "gibbs"),
)


def main() -> None:
    models = (
        f"The models are `{PAIRS}`, `{TERMS}` and `{TREND}`, where g has three levels. The prior "
        f"expects {HEREDITARY.expected_nonzero:g} linear terms, so that many data sets have an "
        "interaction."
    )
    options = common.arguments(__doc__, replicates=300)
    report(CASES, "heredity_calibration", models, options)


if __name__ == "__main__":
    main()
