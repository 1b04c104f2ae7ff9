"""Lachos, Dey and Cancho (2009): Bayesian skewed and heavy-tailed mixed models.

    python examples/lachos_2009.py --framingham framingham.csv

Tables 1 and 2 and Figures 2 to 5 need the Framingham data: Cholesterol in the R package
qrLMM, as the columns id = newid, chol = cholst/100, sex, age and t = (year - 5)/10.
Without them, the study of one outlying subject (Figures 4 and 5) runs on smskew's
simulated cholesterol data. The priors are the paper's.
"""

import numpy as np
import pandas as pd
import reproduction as rp
from joblib import Parallel, delayed

import smskew

FAMILIES = {
    "SN": "skew-normal",
    "ST": "skew-t",
    "SSL": "skew-slash",
    "SCN": "skew-contaminated-normal",
}
TABLE_1 = rp.printed(
    list(FAMILIES),
    {
        "l_measure": [90.9629, 90.7765, 91.0485, 90.4635],
        "lpml": [-167.6699, -139.6163, -144.0634, -136.0166],
        "dic": [343.7494, 285.7520, 297.1779, 278.5508],
        "eaic": [353.3398, 294.3327, 304.1269, 290.0132],
        "ebic": [407.7987, 348.8517, 358.5858, 344.4721],
    },
)
TABLE_2_MEANS = rp.printed(
    list(FAMILIES),
    {
        "Intercept": [1.3782, 1.3985, 1.3838, 1.4057],
        "sex": [-0.0571, -0.0621, -0.0575, -0.0634],
        "age": [0.0135, 0.0138, 0.0143, 0.0138],
        "t": [0.3324, 0.3412, 0.3241, 0.3649],
        "scale": [0.0437, 0.0332, 0.0228, 0.0265],
        "D.Intercept": [0.3299, 0.2277, 0.1549, 0.1757],
        "D.Intercept.t": [-0.0054, -0.0039, -0.0030, -0.0141],
        "D.t": [0.0589, 0.0436, 0.0330, 0.0417],
        "lambda1": [7.1600, 5.2750, 4.4970, 5.2091],
        "lambda2": [-2.8200, -2.2970, -1.8700, -2.7231],
        "nu": [None, 8.4684, 2.0219, 0.3399],
        "gamma": [None, None, None, 0.3437],
    },
)
TABLE_2_SDS = rp.printed(
    list(FAMILIES),
    {
        "Intercept": [0.1346, 0.1278, 0.1340, 0.1369],
        "sex": [0.0489, 0.0454, 0.0460, 0.0451],
        "age": [0.0033, 0.0031, 0.0033, 0.0034],
        "t": [0.1305, 0.0913, 0.1207, 0.1102],
        "scale": [0.0023, 0.0025, 0.0023, 0.0028],
        "D.Intercept": [0.0502, 0.0411, 0.0298, 0.0340],
        "D.Intercept.t": [0.0874, 0.0449, 0.0416, 0.0450],
        "D.t": [0.0259, 0.0174, 0.0135, 0.0205],
        "lambda1": [3.0030, 2.2610, 2.0350, 2.2960],
        "lambda2": [2.6051, 1.8100, 1.9710, 2.2070],
        "nu": [None, 1.8738, 0.3105, 0.0888],
        "gamma": [None, None, None, 0.0391],
    },
)


def sample(data, name: str, draws: int, chains: int, seed: int):
    family = FAMILIES[name]
    model = smskew.mixedlm(rp.CHOLESTEROL, data, re_family=family, center=False)
    priors = smskew.Priors.lachos(family)
    return rp.sample(model, draws, chains=chains, priors=priors, rng=seed)


def with_shapes(draws: pd.DataFrame) -> pd.DataFrame:
    """Add the draws of λ = δ/√(1 − δ'δ), where δ = D^(−½)Δ."""
    entries = ["D.Intercept", "D.Intercept.t", "D.Intercept.t", "D.t"]
    roots = [rp.symmetric_root(d) for d in draws[entries].to_numpy().reshape(-1, 2, 2)]
    delta = draws[["delta.Intercept", "delta.t"]].to_numpy()
    unit = np.linalg.solve(roots, delta[..., None])[..., 0].T
    shape = unit / np.sqrt(1 - (unit**2).sum(axis=0))
    return draws.assign(lambda1=shape[0], lambda2=shape[1])


def tables(data, arguments) -> None:
    chains = 1 if arguments.quick else 4
    posteriors = {
        name: sample(data, name, arguments.draws, chains, arguments.seed)
        for name in FAMILIES
    }
    criteria = {name: each.criteria() for name, each in posteriors.items()}
    draws = {name: with_shapes(each.draws) for name, each in posteriors.items()}
    rp.beside("Table 1: criteria", criteria, TABLE_1, 1)
    means = {name: each.mean() for name, each in draws.items()}
    rp.beside("Table 2: posterior means", means, TABLE_2_MEANS)
    sds = {name: each.std() for name, each in draws.items()}
    rp.beside("Table 2: posterior standard deviations", sds, TABLE_2_SDS)
    rp.mixing(posteriors)

    figure, axes = rp.panels(2, 2)
    shown = [("ST", "nu"), ("SSL", "nu"), ("SCN", "nu"), ("SCN", "gamma")]
    for ax, (name, parameter) in zip(axes.flat, shown, strict=True):
        posteriors[name].plot_density(parameter, ax=ax)
        ax.set(title=FAMILIES[name], xlabel=parameter)
    rp.save(figure, arguments.output / "lachos_figure_2.png")

    figure, axes = rp.panels(1, 2)
    for ax, shape in zip(axes, ["lambda1", "lambda2"], strict=True):
        boxes = [each[shape] for each in draws.values()]
        ax.boxplot(boxes, whis=(2.5, 97.5), showfliers=False)
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.set(xticklabels=list(draws), ylabel=f"{shape}, with 95% whiskers")
    rp.save(figure, arguments.output / "lachos_figure_3.png")


def shifted(data, name: str, shift: float, draws: int, seed: int) -> pd.DataFrame:
    """The posterior of two coefficients, with the first subject's values moved."""
    first = data["id"] == data["id"].iloc[0]
    moved = data.assign(chol=data["chol"] + shift * first)
    posterior = sample(moved, name, draws, 1, seed)
    table = posterior.conf_int().set_axis(["lower", "upper"], axis=1)
    table = table.assign(mean=posterior.params, ess=posterior.diagnostics["ess_bulk"])
    table = table.loc[["sex", "age"]].reset_index(names="term")
    return table.assign(model=name, shift=shift)


def outlier_study(data, arguments) -> None:
    names = ["SN", "ST"] if arguments.quick else list(FAMILIES)
    shifts = [-5, 5] if arguments.quick else [-5, -3, -1, 0, 1, 3, 5]
    table = pd.concat(
        Parallel(arguments.jobs)(
            delayed(shifted)(data, name, shift, arguments.draws, arguments.seed)
            for name in names
            for shift in shifts
        )
    ).eval("width = upper - lower")

    for number, term in ((4, "sex"), (5, "age")):
        rows = table[table["term"] == term]
        wide = rows.pivot(index="shift", columns="model")
        shown = wide[[(part, name) for part in ("mean", "width") for name in names]]
        title = f"Figure {number}: {term} and the width of its 95% interval"
        rp.show(f"{title} (smallest ESS {rows['ess'].min():.0f})", shown)
        figure, axes = rp.panels(1, len(names), sharey=True)
        for ax, name in zip(axes, names, strict=True):
            ax.fill_between(shifts, wide["lower", name], wide["upper", name], alpha=0.2)
            ax.plot(wide["mean", name], marker="o")
            ax.set(title=FAMILIES[name], xlabel="shift of the first subject")
        axes[0].set_ylabel(f"coefficient of {term}")
        rp.save(figure, arguments.output / f"lachos_figure_{number}.png")


def main(argv=None) -> None:
    arguments = rp.parse(
        argv, __doc__, [rp.FRAMINGHAM], draws=(1000, 50, "draws in each chain")
    )
    if arguments.framingham is None:
        print("The outlier study runs on simulated data instead.")
        outlier_study(smskew.datasets.load_cholesterol(), arguments)
    else:
        tables(arguments.framingham, arguments)
        outlier_study(arguments.framingham, arguments)


if __name__ == "__main__":
    main()
