"""Lin (2008): t mixed models with autoregressive errors.

    python examples/lin_2008.py --tumor tumor.csv

Everything here needs the tumour volumes of Rygaard and Spang-Thomsen (1997), from the
data of Demidenko's Mixed Models: Data/MixedModels/Chapter10/Gompertz.dat at
github.com/eugenedemidenko/mixedmodels. Keep the rows with Dose = 0 and day >= 0, as
the columns id, k = day/2 and logvol = LOGTV.

The paper says that its outlier is the first mouse's sixth value, but its Table 3 is
that of the seventh. --visit 6 follows the text.
"""

import numpy as np
import pandas as pd
import reproduction as rp
from statsmodels.tsa.arima_process import arma_acovf

import smskew

TUMOR = rp.Source(
    "tumor",
    ("id", "k", "logvol"),
    "The public copy is from Demidenko's Mixed Models: Gompertz.dat in the folder\n"
    "Data/MixedModels/Chapter10 at github.com/eugenedemidenko/mixedmodels.\n"
    "Keep the rows with Dose = 0 and day >= 0, and set k = day/2 and logvol = LOGTV.\n"
    "That gives 264 rows for 22 mice.",
)
ORDERS = {"WN": 0, "AR(1)": 1, "AR(2)": 2, "AR(3)": 3}

#: sigma2 is the innovation's dispersion, and u is the root of D/sigma2.
TABLE_1 = rp.printed(
    list(ORDERS),
    {
        "Intercept": [5.1781, 5.1644, 5.1429, 5.1407],
        "k": [0.1677, 0.1685, 0.1670, 0.1662],
        "se Intercept": [0.1219, 0.1237, 0.1290, 0.1296],
        "se k": [0.0070, 0.0067, 0.0068, 0.0069],
        "sigma2": [0.0355, 0.0354, 0.0407, 0.0412],
        "u11": [2.8517, 2.7352, 2.5673, 2.4879],
        "u22": [0.1542, 0.1210, 0.0797, 0.0786],
        "ar.L1": [None, 0.4333, 0.4987, 0.4984],
        "ar.L2": [None, None, 0.2614, 0.2392],
        "ar.L3": [None, None, None, 0.0812],
        "nu": [9.1585, 9.084, 8.6018, 8.6243],
        "log-likelihood": [-30.26, -18.89, -14.11, -13.69],
        "AIC": [72.52, 51.78, 44.22, 45.38],
    },
)
TABLE_2 = rp.printed(
    ["normal, 1 step", "t, 1 step", "normal, 2 steps", "t, 2 steps"],
    {
        "msd": [0.0405, 0.0384, 0.1242, 0.1163],
        "mad": [0.1702, 0.1624, 0.3020, 0.2843],
        "mard": [0.0235, 0.0224, 0.0421, 0.0396],
    },
)
SHIFTS = [-10, -8, -6, -4, -2, 2, 4, 6, 8, 10]
#: By shift. The rows for -6, 6 and 10 are illegible in our copy of the paper.
TABLE_3 = {
    "normal": rp.printed(
        ["Intercept", "k", "ar.L1", "ar.L2", "mard"],
        {
            -10: [5.059, 0.173, 0.018, -0.011, 0.0431],
            -8: [5.064, 0.173, 0.045, 0.007, 0.0402],
            -4: [5.072, 0.174, 0.147, 0.079, 0.0287],
            -2: [5.074, 0.174, 0.257, 0.166, 0.0251],
            2: [5.083, 0.173, 0.303, 0.211, 0.0237],
            4: [5.093, 0.175, 0.203, 0.136, 0.0275],
            8: [5.108, 0.176, 0.080, 0.045, 0.0393],
        },
    ),
    "t": rp.printed(
        ["Intercept", "k", "ar.L1", "ar.L2", "nu", "mard"],
        {
            -10: [5.173, 0.167, 0.414, 0.295, 2.921, 0.0238],
            -8: [5.172, 0.168, 0.413, 0.294, 3.107, 0.0236],
            -4: [5.168, 0.168, 0.408, 0.290, 3.950, 0.0233],
            -2: [5.160, 0.168, 0.400, 0.283, 5.708, 0.0232],
            2: [5.162, 0.168, 0.413, 0.295, 5.236, 0.0226],
            4: [5.168, 0.168, 0.414, 0.295, 3.840, 0.0226],
            8: [5.172, 0.167, 0.416, 0.296, 3.076, 0.0227],
        },
    ),
}


def fit(data, family: str, order: int = 2):
    """As in the paper, lags count visits, though the days are unevenly spaced."""
    model = smskew.mixedlm(
        "logvol ~ k + (1 + k || id)",
        data,
        re_family=family,
        correlation=smskew.AR(order) if order else None,
    )
    return model.fit(cov_type="expected")


def entries(result) -> dict[str, float]:
    innovation = result.scale / arma_acovf(np.r_[1, -result.corr_params], [1], 4)[0]
    u11, u22 = np.sqrt(np.diag(result.dispersion_re) / innovation)
    found = {**result.params, **result.bse_fe.add_prefix("se ")}
    found |= {"sigma2": innovation, "u11": u11, "u22": u22}
    return found | {"log-likelihood": result.llf, "AIC": result.aic}


def estimates(data, arguments) -> None:
    fits = {name: fit(data, "t", order) for name, order in ORDERS.items()}
    rp.beside("Table 1", {name: entries(each) for name, each in fits.items()}, TABLE_1)

    figure, ax = rp.panels(1, 1)
    wide = data.pivot(index="k", columns="id", values="logvol").rename(lambda k: 2 * k)
    ax.plot(wide, color="0.7", linewidth=0.6)
    ax.errorbar(wide.index, wide.mean(axis=1), wide.std(axis=1), color="black")
    ax.set(xlabel="day", ylabel="log volume, with mean and sd")
    rp.save(figure, arguments.output / "lin_figure_1.png")

    figure, axes = rp.panels(2, 2)
    values = np.geomspace(2, 200, 4 if arguments.quick else 25)
    for ax, (name, result) in zip(axes.flat, fits.items(), strict=True):
        result.profile("nu", values, n_jobs=arguments.jobs, progress=False).plot(ax=ax)
        ax.set_title(name)
    rp.save(figure, arguments.output / "lin_figure_2.png")


def forecasts(data, arguments) -> None:
    """Forecast each mouse's last value; the full run refits for every mouse."""
    ours, options = {}, {"refit": not arguments.quick, "n_jobs": arguments.jobs}
    for family in ("normal", "t"):
        result = fit(data, family)
        for steps, label in ((1, "1 step"), (2, "2 steps")):
            held = result.validate_forecasts(steps, progress=False, **options)
            ours[f"{family}, {label}"] = held.by_horizon.loc[steps]
    rp.beside("Table 2: forecasts of the last value, under AR(2)", ours, TABLE_2)


def outlier_study(data, arguments) -> None:
    """Shift one value of the first mouse, and forecast every mouse's last."""
    last = data.groupby("id").tail(1)
    figure, axes = rp.panels(1, 3)
    for family, paper in TABLE_3.items():
        paper, rows = paper.reindex([-10, 8] if arguments.quick else SHIFTS), {}
        for shift in paper.index:
            seen = data.drop(last.index)
            seen.loc[seen.index[arguments.visit - 1], "logvol"] += shift
            result = fit(seen, family)
            ratio = result.predict(last, conditional=True) / last["logvol"]
            rows[shift] = {**result.params, "mard": (ratio - 1).abs().mean()}
        ours = pd.DataFrame.from_dict(rows, orient="index")
        title = f"Table 3: the {family} model, by the shift at visit {arguments.visit}"
        rp.beside(title, ours, paper)
        for ax, name in zip(axes, ["Intercept", "ar.L1", "mard"], strict=True):
            (line,) = ax.plot(ours[name], label=family)
            ax.plot(paper[name], "o", color=line.get_color(), label=f"{family}, paper")
            ax.set(xlabel="shift of one value", ylabel=name)
    axes[-1].legend()
    rp.save(figure, arguments.output / "lin_table_3.png")


def main(argv=None) -> None:
    arguments = rp.parse(
        argv, __doc__, [TUMOR], visit=(7, 7, "the value that Table 3 shifts")
    )
    if arguments.visit > 11:
        raise SystemExit("--visit must be from 1 to 11; the twelfth is forecast.")
    if arguments.tumor is None:
        raise SystemExit("Every part of this paper needs --tumor.")
    data = arguments.tumor.sort_values(["id", "k"], ignore_index=True)
    estimates(data, arguments)
    forecasts(data, arguments)
    outlier_study(data, arguments)


if __name__ == "__main__":
    main()
