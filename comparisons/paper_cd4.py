"""Table 3 and the CD4 figure of the paper, beside the printed values."""

import math

import pandas as pd

import bayes_aplm as ba
from comparisons import common

PRINTED_LAMS = {"WI": 0.4549, "AR1": 0.2829, "RSM": 0.3143}
# The printed RSM selection holds for λ from 0.32 to 0.34; docs/replication.md has the details.
LAMS = PRINTED_LAMS | {"RSM": 0.33}
CONVENTIONS = {"tuning": "paper", "se": "model", "zero_below": 0.01}


def models(data: pd.DataFrame) -> dict[str, ba.APLM]:
    """The three working covariances, with the parameters that reproduce the printed table."""

    def model(covariance: ba.covariance.Covariance) -> ba.APLM:
        return ba.APLM(common.CD4, data, cluster="id", time="year", covariance=covariance)

    independent = model(ba.covariance.Independence())
    full = independent.fit(penalty=None, tuning="paper")
    ordered = data.assign(r=full.residuals()).sort_values(["id", "year"])
    rho = (ordered["r"] * ordered.groupby("id")["r"].shift()).sum() / (ordered["r"] ** 2).sum()
    return {
        "WI": independent,
        "AR1": model(ba.covariance.AR1(full.covariance_parameters["variance"], rho)),
        "RSM": model(ba.covariance.RSM(11.32, 3.26, 22.15, math.sqrt(0.23))),
    }


def table3(by_name: dict[str, ba.APLM]) -> pd.DataFrame:
    """Our estimates and errors joined to the printed ones. A dropped term has 0 for both."""
    parts = []
    for name, model in by_name.items():
        for kind, options in (
            ("full", {"penalty": None}),
            ("penalized", {"lam": LAMS[name], "penalty": "scad"}),
        ):
            ours = model.fit(**options, **CONVENTIONS).coefficients()[["estimate", "se"]].fillna(0)
            robust = model.fit(**options, **CONVENTIONS | {"se": "robust"}).coefficients()["se"]
            parts.append(ours.assign(robust_se=robust, fit=kind, covariance=name).reset_index())
    keys = ["fit", "covariance", "term"]
    return common.printed(3).merge(pd.concat(parts), on=keys, suffixes=("_printed", ""))


def main() -> None:
    options = common.arguments(__doc__)
    by_name = models(ba.datasets.load_cd4())
    table = table3(by_name)
    gap = ((table["estimate"] - table["estimate_printed"]).abs() / table["se_printed"]).max()
    tuning = [
        {
            "covariance": name,
            "printed λ": PRINTED_LAMS[name],
            "selected at the printed λ": ", ".join(
                model.fit(lam=PRINTED_LAMS[name], **CONVENTIONS).selected
            ),
            "λ by BIC": (best := model.fit(**CONVENTIONS)).lam,
            "selected by BIC": ", ".join(best.selected),
        }
        for name, model in by_name.items()
    ]
    fits = {name: by_name[name].fit(lam=LAMS[name], **CONVENTIONS) for name in ("WI", "RSM", "AR1")}
    ba.plots.curves(fits, bands=False).savefig(options.out / "cd4_curves.png", dpi=120)
    columns = [
        "fit",
        "covariance",
        "term",
        "estimate",
        "estimate_printed",
        "se",
        "se_printed",
        "robust_se",
    ]
    common.publish(
        options,
        "paper_cd4",
        "Table 3 and the CD4 figure of Ma, Song and Wang (2013)",
        f"The largest gap in an estimate is {gap:.2f} printed standard errors, and in a standard "
        f"error {(table['se'] - table['se_printed']).abs().max():.4f}. `se` is model-based. The "
        f"penalised RSM column uses λ = {LAMS['RSM']}; the others use the printed λ.",
        common.markdown(table[columns]),
        "## The printed λ and BIC's",
        common.markdown(pd.DataFrame(tuning), 4),
        "## The curves of the penalised fits",
        "![The curves of year and cesd under three working covariances](cd4_curves.png)",
    )


if __name__ == "__main__":
    main()
