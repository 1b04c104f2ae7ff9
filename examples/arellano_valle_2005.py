"""Arellano-Valle, Bolfarine and Lachos (2005): skew-normal effects and errors.

    python examples/arellano_valle_2005.py --framingham framingham.csv

The study of efficiency (Tables 1 and 2, Figure 2) needs no file. Table 3 and Figure 3
need the Framingham data: Cholesterol in the R package qrLMM, as the columns
id = newid, chol = cholst/100, sex, age and t = (year - 5)/10.
"""

import numpy as np
import pandas as pd
import reproduction as rp
from scipy import stats

import smskew

SUBJECTS, FAMILIES = 200, ("skew-normal", "normal")
TRUTH = pd.Series({"t": 2.0, "w": 1.0, "scale": 0.25})
COLUMNS = ["mean", "sd", "mean se", "coverage"]

#: "location" is the paper's α; "mean" and "variance" are those of α + b.
TABLE_1 = rp.printed(
    COLUMNS,
    {
        "skew-normal: location": [1.5447, 0.3349, None, None],
        "skew-normal: t": [2.0008, 0.0106, 0.0108, 0.95],
        "skew-normal: w": [0.9731, 0.2081, 0.2083, 0.95],
        "skew-normal: scale": [0.2490, 0.0135, 0.0119, 0.93],
        "skew-normal: mean": [4.0083, 0.1636, None, None],
        "skew-normal: variance": [3.9853, 0.5399, None, None],
        "normal: t": [2.0008, 0.0106, 0.0116, 0.98],
        "normal: w": [0.9336, 0.2638, 0.3035, 0.93],
        "normal: scale": [0.2490, 0.0135, 0.0125, 0.93],
        "normal: mean": [4.0213, 0.1828, None, None],
        "normal: variance": [3.9409, 0.5839, None, None],
    },
)
TABLE_2 = rp.printed(
    COLUMNS,
    {
        "skew-normal: location": [3.6766, 1.1681, 1.3058, 0.60],
        "skew-normal: t": [2.0009, 0.0103, 0.0108, 0.96],
        "skew-normal: w": [1.0161, 0.3137, 0.2953, 0.92],
        "skew-normal: scale": [0.2482, 0.0143, 0.0121, 0.89],
        "skew-normal: mean": [3.9799, 0.1916, None, None],
        "skew-normal: variance": [3.9368, 0.4306, None, None],
        "normal: t": [2.0009, 0.0103, 0.0111, 0.96],
        "normal: w": [1.0207, 0.3167, 0.2932, 0.95],
        "normal: scale": [0.2482, 0.0143, 0.0124, 0.90],
        "normal: mean": [3.9780, 0.1923, None, None],
        "normal: variance": [3.9347, 0.4312, None, None],
    },
)
#: From the text of section 5.
NORMAL_CHOSEN = rp.printed(
    ["Gamma", "normal"], {"aic": [0, 86], "bic": [0, 98], "hqic": [0, 93]}
)
SCENARIOS = {
    "Gamma": ("Table 1", stats.gamma(4), TABLE_1),
    "normal": ("Table 2", stats.norm(4, 2), TABLE_2),
}

MODELS = {
    "Model 1": {"re_family": "skew-normal", "skew_terms": ["Intercept"]},
    "Model 2": {"re_family": "normal", "error_family": "skew-normal"},
    "Model 3": {"re_family": "normal"},
}
#: d is the symmetric root of D.
TABLE_3 = rp.printed(
    list(MODELS),
    {
        "Intercept": [1.3755, 1.5955, 1.5968],
        "sex": [-0.0591, -0.0630, -0.0630],
        "age": [0.0136, 0.0184, 0.0184],
        "t": [0.2281, 0.2817, 0.2817],
        "se Intercept": [0.1418, 0.1568, 0.1543],
        "se sex": [0.0534, 0.0554, 0.0568],
        "se age": [0.0034, 0.0035, 0.0037],
        "se t": [0.0511, 0.0240, 0.0242],
        "scale": [0.0434, 0.0434, 0.0434],
        "d11": [0.5600, 0.3716, 0.3715],
        "d12": [0.0700, 0.0563, 0.0563],
        "d22": [0.1924, 0.1868, 0.1868],
        "lambda_b1": [2.9947, None, None],
        "lambda_e": [None, 0.0140, None],
        "log-likelihood": [None] * 3,
        "less Model 3's": [666.1717 - 659.7560, 0, 0],  # The paper omits constants.
    },
)


def fit_both(rng, effects) -> tuple[pd.DataFrame, pd.Series]:
    """Estimates from one data set (eq. 5.1), and which criteria favour the normal."""
    data = pd.DataFrame(
        {"id": np.repeat(range(SUBJECTS), 5), "t": np.tile(range(-2, 3), SUBJECTS)}
    )
    data["w"] = (data["id"] < SUBJECTS / 2).astype(float)
    own = effects.rvs(SUBJECTS, random_state=rng)[data["id"]]
    noise = rng.normal(0, np.sqrt(TRUTH["scale"]), len(data))
    data["y"] = TRUTH["t"] * data["t"] + TRUTH["w"] * data["w"] + own + noise

    tables, criteria = [], {}
    for family in FAMILIES:
        model = smskew.mixedlm("y ~ t + w + (1 | id)", data, re_family=family)
        result = model.fit(cov_type="observed")
        mean, delta = result.fe_params["Intercept"], result.delta_re.item()
        estimates = {
            **result.params[TRUTH.index],
            "location": mean - np.sqrt(2 / np.pi) * delta,
            "mean": mean,
            "variance": result.cov_re.iloc[0, 0],
            "shape": result.skew_re.item(),
            "dispersion": result.dispersion_re.iloc[0, 0],
        }
        lower, upper = result.conf_int().loc[TRUTH.index].to_numpy().T
        table = {
            "estimate": pd.Series(estimates),
            "se": result.bse[TRUTH.index],
            "covered": TRUTH.between(lower, upper).astype(float),
        }
        tables.append(pd.DataFrame(table).rename(f"{family}: {{}}".format))
        criteria[family] = pd.Series(
            {name: getattr(result, name) for name in NORMAL_CHOSEN.index}
        )
    return pd.concat(tables), criteria["normal"] < criteria["skew-normal"]


def plot_densities(estimates: pd.DataFrame, truth, path) -> None:
    """Figure 2: the fitted densities of α + b, from a table with a row for each fit."""
    figure, (left, right) = rp.panels(1, 2, sharey=True)
    grid, densities = np.linspace(-2, 13, 301), {}
    for family in FAMILIES:
        shape, location, dispersion = (
            estimates[f"{family}: {name}"].to_numpy()
            for name in ("shape", "location", "dispersion")
        )
        law = stats.skewnorm(shape.clip(-1e6, 1e6), location, np.sqrt(dispersion))
        densities[family] = law.pdf(np.c_[grid])
        left.plot(grid, densities[family].mean(axis=1), "--", label=family)
    right.plot(grid, densities["skew-normal"][:, :100], "C0", linewidth=0.3)
    for ax, title in ((left, "average fit"), (right, "single skew-normal fits")):
        ax.plot(grid, truth.pdf(grid), color="black", label="true")
        ax.set(title=title, xlabel="intercept + effect")
    left.set_ylabel("density")
    left.legend()
    rp.save(figure, path)


def efficiency_study(arguments) -> None:
    chosen, replicates = {}, arguments.replicates
    for name, (title, effects, paper) in SCENARIOS.items():
        fits = rp.replicate(
            fit_both, replicates, arguments.seed, arguments.jobs, effects
        )
        estimate, se, covered = (
            pd.DataFrame([table[column] for table, _ in fits])
            for column in ("estimate", "se", "covered")
        )
        summaries = [estimate.mean(), estimate.replace([np.inf, -np.inf], np.nan).std()]
        ours = dict(zip(COLUMNS, [*summaries, se.mean(), covered.mean()], strict=True))
        title = f"{title}: {name} effects, {replicates} replicates (paper 100)"
        rp.beside(title, ours, paper)
        chosen[name] = 100 * pd.DataFrame([normal for _, normal in fits]).mean()
        if name == "Gamma":
            path = arguments.output / "arellano_valle_figure_2.png"
            plot_densities(estimate, effects, path)
    title = "Percent of data sets where the normal model is chosen, by true effects"
    rp.beside(title, chosen, NORMAL_CHOSEN, 1)


def entries(result, normal) -> dict[str, float]:
    root = rp.symmetric_root(result.dispersion_re)
    return {
        **result.params,
        **result.bse_fe.add_prefix("se "),
        "d11": root[0, 0],
        "d12": root[0, 1],
        "d22": root[1, 1],
        "lambda_b1": result.skew_re["Intercept"] or None,
        "lambda_e": result.skew_error or None,
        "log-likelihood": result.llf,
        "less Model 3's": result.llf - normal.llf,
    }


def framingham(data, output) -> None:
    def fit(**options):
        model = smskew.mixedlm(rp.CHOLESTEROL, data, center=False, **options)
        return model.fit(cov_type="observed")

    fits = {name: fit(**options) for name, options in MODELS.items()}
    ours = {name: entries(each, fits["Model 3"]) for name, each in fits.items()}
    rp.beside("Table 3, with Model 1's lambda_b2 held at zero", ours, TABLE_3)
    free = fit(re_family="skew-normal")
    print(f"\nWith lambda_b2 free, the log-likelihood is {free.llf:.4f}", end=" ")
    print(f"and lambda_b is {free.skew_re.tolist()}.")

    figure, axes = rp.panels(2, 2)
    axes[0, 0].hist(data["chol"], bins=25)
    axes[0, 0].set(xlabel="cholesterol/100", ylabel="visits")
    fits["Model 1"].plot_effects("scatter", ax=axes[0, 1])
    for ax, term in zip(axes[1], ["Intercept", "t"], strict=True):
        fits["Model 1"].plot_effects("hist", term, ax=ax)
    rp.save(figure, output / "arellano_valle_figure_3.png")


def main(argv=None) -> None:
    arguments = rp.parse(
        argv, __doc__, [rp.FRAMINGHAM], replicates=(400, 5, "data sets for each table")
    )
    efficiency_study(arguments)
    if arguments.framingham is not None:
        framingham(arguments.framingham, arguments.output)


if __name__ == "__main__":
    main()
