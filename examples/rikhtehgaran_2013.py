"""Rikhtehgaran and Kazemi (2013): a Dirichlet process with a skew-normal base.

    python examples/rikhtehgaran_2013.py --tax tax.csv --framingham framingham.csv

The simulation of section 7 needs no file. The paper drew one data set (Table 1,
Figures 1 and 2); the comparison of predicted effects is also repeated here over many.

Table 2 and Figures 3 and 4 need the tax panel of Frees (2004), Longitudinal and Panel
Data: TXTData/TaxPrep.txt at github.com/ewfreesRes/Long-Panel-Scripts. Keep the rows
with TAX > 0, then the 235 filers with three or more. The columns are id = SUBJECT,
lntax = LNTAX, lntpinc = LNTPI, margtax = MR, married = MS, head = HH, age65 = AGE,
employ = EMP, prep = PREP and depend = DEPEND.

Table 3 needs the Framingham data: Cholesterol in the R package qrLMM, as the columns
id = newid, chol = cholst/100, sex, age and t = (year - 5)/10.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import reproduction as rp
from scipy import stats

import smskew
from smskew import DirichletProcess

SAHU = "sahu-skew-normal"
COVARIATES = [
    "lntpinc",
    "margtax",
    "married",
    "head",
    "age65",
    "employ",
    "prep",
    "depend",
]
TAX = rp.Source(
    "tax",
    ("id", "lntax", *COVARIATES),
    "The public copy is from Frees (2004), Longitudinal and Panel Data: the file\n"
    "TXTData/TaxPrep.txt at github.com/ewfreesRes/Long-Panel-Scripts. Its names for\n"
    "those columns are SUBJECT, LNTAX, LNTPI, MR, MS, HH, AGE, EMP, PREP and DEPEND.\n"
    "Keep the rows with TAX > 0, then the filers with three or more. That gives 1,118\n"
    "rows for 235 filers.",
)

# Section 7. Each component is location + delta·|N(0, 1)| + N(0, variance).
SUBJECTS, ROWS, SLOPE, ERROR_SD = 300, 6, 1.5, 4.0
LOCATION = np.array([-4.0, -3.0, -1.0, 2.0, 6.0])
VARIANCE = np.array([0.25, 0.25, 0.25, 0.38, 0.38])
DELTA = np.array([2.5, 2.5, 2.5, 4.5, 3.5])
COMPONENTS = stats.skewnorm(
    DELTA / np.sqrt(VARIANCE), LOCATION, np.sqrt(VARIANCE + DELTA**2)
)
MOMENTS = rp.printed(["mixture"], {"mean": [2.474], "variance": [18.311]})

#: As in the paper. With a concentration of 100, the last stick holds 37% of the weight.
SIMULATED = {
    "M1": "normal",
    "M2": SAHU,
    "M3": DirichletProcess("normal", concentration=1, truncation=20),
    "M4": DirichletProcess(SAHU, concentration=1, truncation=20),
    "M5": DirichletProcess("normal", concentration=100, truncation=100),
    "M6": DirichletProcess(SAHU, concentration=100, truncation=100),
}
#: The repeated study estimates the concentration, under the default prior.
REPEATED = {
    "normal": "normal",
    "process, normal base": DirichletProcess("normal"),
    "process, Sahu base": DirichletProcess(SAHU),
}
#: The effects and the errors of the models in section 8.
APPLIED = {
    "M1": ("normal", "normal"),
    "M2": (SAHU, SAHU),
    "M3": (DirichletProcess("normal"), "normal"),
    "M4": (DirichletProcess(SAHU), SAHU),
}

# Posterior means. The squared errors and RAD are in the text beside each table.
TABLE_1 = rp.printed(
    list(SIMULATED),
    {
        "Intercept": [2.554, 2.647, 2.557, 2.565, 2.566, 2.581],
        "x": [1.486, 1.486, 1.484, 1.484, 1.484, 1.484],
        "normal variance": [16.80, 16.81, 16.98, 16.97, 16.75, 16.75],
        "clusters": [None, None, 8.618, 8.287, 72.51, 55.59],
        "squared error": [718, 699, 684, 680, 659, 640],
    },
)
TABLE_2 = rp.printed(
    list(APPLIED),
    {
        "Intercept": [0.049, 2.229, -0.388, 0.790],
        "lntpinc": [0.644, 0.408, 0.689, 0.564],
        "margtax": [0.051, 0.054, 0.048, 0.047],
        "married": [0.249, 0.324, 0.213, 0.228],
        "head": [0.082, 0.047, 0.130, 0.095],
        "age65": [-0.167, -0.115, -0.121, -0.045],
        "employ": [-0.213, -0.125, -0.128, -0.039],
        "prep": [-0.031, 0.032, 0.009, 0.026],
        "depend": [-0.098, -0.090, -0.083, -0.074],
        "normal variance": [0.306, 0.095, 0.300, 0.035],
        "delta.error": [None, -0.734, None, -0.875],
        "concentration": [None, None, 1.971, 2.130],
        "clusters": [None, None, 8.831, 9.150],
        "RAD": [92.5, 51.3, 91.2, 30.3],
        "RAD given skewing": [None] * 4,
    },
)
TABLE_3 = rp.printed(
    list(APPLIED),
    {
        "Intercept": [1.502, 1.656, 1.689, 1.447],
        "sex": [-0.037, -0.003, -0.034, 0.011],
        "age": [0.018, 0.016, 0.016, 0.021],
        "normal variance": [0.044, 0.044, 0.044, 0.028],
        "delta.error": [None, 0.152, None, 0.213],
        "concentration": [None, None, 51.53, 3.664],
        "clusters": [None, None, 34.15, 13.40],
        "RAD": [82.1, 67.8, 82.2, 65.4],
        "RAD given skewing": [None] * 4,
    },
)


def moments() -> dict[str, float]:
    means = COMPONENTS.mean()
    return {"mean": means.mean(), "variance": means.var() + COMPONENTS.var().mean()}


def draw_effects(rng, count: int) -> np.ndarray:
    j = rng.integers(len(LOCATION), size=count)
    skewing, noise = rng.standard_normal((2, count))
    return LOCATION[j] + DELTA[j] * np.abs(skewing) + np.sqrt(VARIANCE[j]) * noise


def draw_data(rng) -> tuple[pd.DataFrame, np.ndarray]:
    effects, subject = draw_effects(rng, SUBJECTS), np.repeat(range(SUBJECTS), ROWS)
    x = rng.normal(0, 3, len(subject))
    y = SLOPE * x + effects[subject] + rng.normal(0, ERROR_SD, len(subject))
    return pd.DataFrame({"id": subject, "x": x, "y": y}), effects


def predicted_effects(posterior) -> np.ndarray:
    own = posterior.random_effects_frame["Intercept"].to_numpy()
    return posterior.fe_params["Intercept"] + own


def normal_variance(posterior) -> pd.Series:
    """Draws of the paper's σ²_ε, which leaves out the errors' skewed part."""
    return posterior.draws["scale"] - posterior.draws.get("delta.error", 0) ** 2


def means(posterior) -> dict[str, float]:
    found = {**posterior.params, "normal variance": normal_variance(posterior).mean()}
    if isinstance(posterior, smskew.DirichletPosterior):
        found["clusters"] = posterior.n_clusters.mean()
    return found


def one_data_set(arguments) -> None:
    """Table 1 and Figures 1 and 2, on a new data set of the same design."""
    rng = np.random.default_rng(arguments.seed)
    data, effects = draw_data(rng)
    posteriors, ours, predicted = {}, {}, {"true": effects}
    for name in ["M1", "M3"] if arguments.quick else SIMULATED:
        model = smskew.mixedlm("y ~ x + (1 | id)", data, re_family=SIMULATED[name])
        priors = smskew.Priors.rikhtehgaran(SIMULATED[name])
        posteriors[name] = rp.sample(
            model, arguments.draws, chains=1, priors=priors, rng=rng
        )
        predicted[name] = predicted_effects(posteriors[name])
        error = np.sum((predicted[name] - effects) ** 2)
        ours[name] = {**means(posteriors[name]), "squared error": error}
    rp.beside("Table 1: one data set, which is not the paper's", ours, TABLE_1, 3)
    if "M5" in ours:
        print("The paper's 100 sticks are too few for M5 and M6, which vary by seed.")

    figure, (left, middle, right) = rp.panels(1, 3)
    for name, posterior in posteriors.items():
        if "clusters" in ours[name]:
            shares = posterior.n_clusters.value_counts(normalize=True).sort_index()
            left.plot(shares, marker=".", label=name)
    left.set(xlabel="clusters", ylabel="posterior probability")
    left.legend()
    middle.hist(effects, bins=25)
    middle.set(xlabel="true effect", ylabel="subjects")
    right.boxplot(list(predicted.values()))
    right.set(xticklabels=list(predicted), ylabel="true and predicted effects")
    rp.save(figure, arguments.output / "rikhtehgaran_figures_1_2.png")


def prediction_errors(rng, draws: int) -> pd.DataFrame:
    """Each model's mean squared distance from the effects, and from the best guess.

    The second, ``excess``, has the expectation of ``mse`` less the best predictor's
    error. It ranks the models in the same way, with far less noise.
    """
    data, effects = draw_data(rng)
    own = (data["y"] - SLOPE * data["x"]).groupby(data["id"]).mean()
    grid = np.linspace(-10, 30, 801)
    density = COMPONENTS.pdf(np.c_[grid]).mean(axis=1)
    best = rp.best_prediction(own, ERROR_SD**2 / ROWS, grid, density)
    predicted = pd.DataFrame()
    for name, family in REPEATED.items():
        model = smskew.mixedlm("y ~ x + (1 | id)", data, re_family=family)
        predicted[name] = predicted_effects(rp.sample(model, draws, chains=1, rng=rng))
    predicted["best possible"] = best
    return pd.DataFrame(
        {
            name: (predicted.sub(target, axis=0) ** 2).mean()
            for name, target in (("mse", effects), ("excess", best))
        }
    )


def study(replicates: int, draws: int, seed: int = 0, jobs: int = 1) -> pd.DataFrame:
    """The mean errors, and their paired differences from the normal model's."""
    tables = rp.replicate(prediction_errors, replicates, seed, jobs, draws)
    mse, excess = (pd.DataFrame([t[k] for t in tables]) for k in ("mse", "excess"))
    change = mse.sub(mse["normal"], axis=0)
    return pd.DataFrame(
        {
            "mse": mse.mean(),
            "difference": change.mean(),
            "se": change.sem(),
            "wins": (change < 0).sum(),
            "excess": excess.mean(),
            "excess se": excess.sem(),
        }
    )


def application(title, formula, data, paper, names, arguments, **priors) -> dict:
    """Sample the models of section 8, and print them beside the paper's."""
    posteriors, ours = {}, {}
    inverse_sum = (1 / data[formula.split()[0]].abs()).sum()
    for name in names:
        effects, errors = APPLIED[name]
        model = smskew.mixedlm(formula, data, re_family=effects, error_family=errors)
        posteriors[name] = posterior = rp.sample(
            model,
            arguments.draws,
            chains=1 if arguments.quick else 2,
            priors=replace(smskew.Priors.rikhtehgaran(effects, errors), **priors),
            rng=arguments.seed,
            n_jobs=arguments.jobs,
        )
        # A replicate that also keeps each error's skewing variable differs from its
        # observation by two normal parts, which is 2σ/√π on average.
        miss = 2 * np.sqrt(normal_variance(posterior) / np.pi).mean()
        ours[name] = {
            **means(posterior),
            "RAD": posterior.criteria()["rad"],
            "RAD given skewing": miss * inverse_sum,
        }
    rp.beside(title, ours, paper, 3)
    rp.mixing(posteriors)
    return posteriors


def tax(data, arguments) -> None:
    formula = f"lntax ~ {' + '.join(COVARIATES)} + (1 | id)"
    names = ["M1"] if arguments.quick else APPLIED
    posteriors = application("Table 2: tax", formula, data, TABLE_2, names, arguments)

    figure, (left, right) = rp.panels(1, 2)
    left.hist(posteriors["M1"].resid, bins=40)
    left.set(xlabel="residual under M1", ylabel="returns")
    right.hist(posteriors["M1"].random_effects_frame["Intercept"], bins=25)
    right.set(xlabel="predicted effect under M1", ylabel="filers")
    rp.save(figure, arguments.output / "rikhtehgaran_figure_3.png")

    figure, axes = rp.panels(1, len(posteriors), sharey=True, squeeze=False)
    for ax, (name, posterior) in zip(axes.flat, posteriors.items(), strict=True):
        again = posterior.simulate(20, rng=arguments.seed, conditional=True)
        ax.plot(np.sort(data["lntax"]), np.sort(again, axis=0).mean(axis=1), ".")
        ax.axline((8, 8), slope=1, color="black", linewidth=0.8)
        ax.set(title=name, xlabel="observed quantile")
    axes[0, 0].set_ylabel("replicated quantile")
    rp.save(figure, arguments.output / "rikhtehgaran_figure_4.png")


def framingham(data, arguments) -> None:
    complete = data[data.groupby("id")["chol"].transform("size") == 6]
    names = ["M1"] if arguments.quick else APPLIED
    title, wishart = "Table 3: Framingham", (2, 0.1)
    application(
        title, rp.CHOLESTEROL, complete, TABLE_3, names, arguments, dispersion=wishart
    )


def main(argv=None) -> None:
    arguments = rp.parse(
        argv,
        __doc__,
        [TAX, rp.FRAMINGHAM],
        replicates=(20, 1, "data sets in the repeated study"),
        draws=(500, 50, "draws in each chain"),
    )
    rp.beside("Section 7: the effects' moments", {"mixture": moments()}, MOMENTS, 3)
    one_data_set(arguments)
    table = study(arguments.replicates, arguments.draws, arguments.seed, arguments.jobs)
    rp.show(f"Error of predicted effects, {arguments.replicates} replicates", table)
    if arguments.tax is not None:
        tax(arguments.tax, arguments)
    if arguments.framingham is not None:
        framingham(arguments.framingham, arguments)


if __name__ == "__main__":
    main()
