"""Lin and Lee (2008): skew-normal random effects, a score test, and forecasts.

    python examples/lin_lee_2008.py --framingham framingham.csv

The forecast study (Table III, Figure 4) needs no file. Tables I and II and Figures 1
to 3 need the Framingham data: Cholesterol in the R package qrLMM, as the columns
id = newid, chol = cholst/100, sex, age and t = (year - 5)/10. The script keeps the 133
subjects with all six visits.
"""

import numpy as np
import pandas as pd
import reproduction as rp
from scipy import stats

import smskew

#: With G = D/σ², Table II prints F, the symmetric root of G. Table I has the same
#: heading, but its numbers are the square roots of G's entries.
TABLES_I_II = rp.printed(
    ["normal", "skew-normal"],
    {
        "Intercept": [1.5740, 1.2898],
        "sex": [-0.0338, -0.0382],
        "age": [0.0186, 0.0151],
        "t": [0.2787, 0.2341],
        "se Intercept": [0.1713, 0.1731],
        "se sex": [0.0619, 0.0614],
        "se age": [0.0040, 0.0036],
        "se t": [0.0274, 0.0273],
        "sqrt(G11)": [1.6869, None],
        "sqrt(G12)": [0.7068, None],
        "sqrt(G22)": [0.9403, None],
        "F11": [None, 2.6799],
        "F12": [None, 0.2752],
        "F22": [None, 0.9398],
        "sigma": [0.2079, 0.2077],
        "lambda1": [None, 4.7052],
        "lambda2": [None, 0.0],
        "log-likelihood": [-100.89, -94.18],
        "score test": [12.17, None],
    },
)
TABLE_III = rp.printed(
    ["N=30", "N=50", "N=100", "N=150"],
    {
        "normal, mean": [1.2719, 1.2920, 1.2974, 1.3016],
        "normal, sd": [0.2010, 0.1593, 0.1116, 0.0876],
        "skew-normal, mean": [1.2184, 1.2359, 1.2380, 1.2413],
        "skew-normal, sd": [0.1936, 0.1516, 0.1063, 0.0826],
        "gain, %": [4.21, 4.34, 4.58, 4.63],  # From the means above.
        "se of the gain": [None] * 4,
        "skew-normal wins, %": [100] * 4,
        "best possible, mean": [None] * 4,
    },
)
SIZES, SEEN = (30, 50, 100, 150), 3
EFFECTS = stats.gamma(2)
#: The paper's text says 2, but no forecast could then err by less than 4.
ERROR_SD = 1.0


def entries(result) -> dict[str, float]:
    relative = result.dispersion_re.to_numpy() / result.scale
    root = rp.symmetric_root(relative)
    found = {**result.fe_params, **result.bse_fe.add_prefix("se ")}
    for j, k in ((0, 0), (0, 1), (1, 1)):
        found[f"F{j + 1}{k + 1}"] = root[j, k]
        found[f"sqrt(G{j + 1}{k + 1})"] = np.sqrt(abs(relative[j, k]))
    found |= {"sigma": np.sqrt(result.scale), "log-likelihood": result.llf}
    if result.skew_re.any():
        found["lambda1"], found["lambda2"] = result.skew_re
    else:
        found["score test"] = result.score_test_skewness().statistic
    return found


def framingham(data, output) -> None:
    data = data[data.groupby("id")["chol"].transform("size") == 6]

    def fit(**options):
        model = smskew.mixedlm(rp.CHOLESTEROL, data, center=False, **options)
        return model.fit(cov_type="observed")

    normal = fit(re_family="normal")
    skewed = fit(re_family="skew-normal", skew_terms=["Intercept"])
    ours = {"normal": entries(normal), "skew-normal": entries(skewed)}
    rp.beside("Tables I and II, with lambda2 held at zero", ours, TABLES_I_II)
    free = fit(re_family="skew-normal")
    print(f"\nWith lambda2 free, the log-likelihood is {free.llf:.4f}", end=" ")
    print(f"and lambda is {free.skew_re.tolist()}.")

    figure, ax = rp.panels(1, 1)
    wide = data.pivot(index="t", columns="id", values="chol")
    ax.plot(wide, color="0.7", linewidth=0.5)
    ax.plot(wide.mean(axis=1), color="black", linewidth=2)
    ax.set(xlabel="(year − 5)/10", ylabel="cholesterol/100")
    rp.save(figure, output / "lin_lee_figure_1.png")

    figure, axes = rp.panels(2, 2)
    effects = normal.random_effects_frame
    for (left, right), term in zip(axes, effects, strict=True):
        left.hist(effects[term], bins=15)
        left.set(xlabel=f"predicted effect: {term}", ylabel="subjects")
        stats.probplot(effects[term], plot=right)
        right.set(title="", xlabel="normal quantile", ylabel=term)
    rp.save(figure, output / "lin_lee_figure_2.png")
    rp.save(skewed.plot_effects("scatter"), output / "lin_lee_figure_3.png")


def forecast_errors(rng, subjects: int, folds: int) -> dict[str, float]:
    """Mean squared errors of forecasts of visits 4 to 6, on one data set (eq. 21)."""
    data = pd.DataFrame(
        {"id": np.repeat(range(subjects), 6), "t": np.tile(range(1, 7), subjects)}
    )
    data["w"] = (data["id"] < subjects / 2).astype(float)
    trend, effects = 2 * data["t"] + data["w"], EFFECTS.rvs(subjects, random_state=rng)
    data["y"] = trend + effects[data["id"]] + rng.normal(0, ERROR_SD, len(data))

    late, forecasts = data["t"] > SEEN, {}
    for family in ("normal", "skew-normal"):
        parts = []
        for _, held in data[late].groupby(data["id"] % folds):
            rest = data.drop(held.index)
            model = smskew.mixedlm("y ~ t + w + (1 | id)", rest, re_family=family)
            parts.append(model.fit(cov_type="observed").predict(held, conditional=True))
        forecasts[family] = pd.concat(parts)

    own = (data["y"] - trend)[~late].groupby(data["id"]).mean()
    grid = np.linspace(0, 25, 1001)
    best = rp.best_prediction(own, ERROR_SD**2 / SEEN, grid, EFFECTS.pdf(grid))
    forecasts["best possible"] = (trend + best[data["id"]])[late]
    return {k: ((v - data["y"][late]) ** 2).mean() for k, v in forecasts.items()}


def forecast_study(arguments) -> None:
    figure, axes = rp.panels(2, 2, sharex=True)
    ours, replicates = {}, arguments.replicates
    for ax, size in zip(axes.flat, SIZES, strict=True):
        seed, design = [arguments.seed, size], (size, arguments.folds)
        errors = pd.DataFrame(
            rp.replicate(forecast_errors, replicates, seed, arguments.jobs, *design)
        )
        gain = 100 * (errors["normal"] - errors["skew-normal"]) / errors["normal"]
        ours[f"N={size}"] = {
            **errors.mean().add_suffix(", mean"),
            **errors.std().add_suffix(", sd"),
            "gain, %": gain.mean(),
            "se of the gain": gain.sem(),
            "skew-normal wins, %": 100 * (gain > 0).mean(),
        }
        ax.hist(gain, bins=20)
        ax.axvline(0, color="black", linewidth=0.8)
        ax.set(title=f"N = {size}", xlabel="gain over normal, %", ylabel="data sets")
    title = f"Table III: squared forecast error, {replicates} replicates (paper 500)"
    rp.beside(title, ours, TABLE_III)
    rp.save(figure, arguments.output / "lin_lee_figure_4.png")


def main(argv=None) -> None:
    arguments = rp.parse(
        argv,
        __doc__,
        [rp.FRAMINGHAM],
        replicates=(100, 2, "data sets of each size"),
        folds=(5, 2, "groups of subjects held out in turn; 150 is the paper's way"),
    )
    if arguments.folds < 2:
        raise SystemExit("--folds must be at least 2.")
    if arguments.framingham is not None:
        framingham(arguments.framingham, arguments.output)
    forecast_study(arguments)


if __name__ == "__main__":
    main()
