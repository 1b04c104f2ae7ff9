"""Against nlme, SAS and the census of R's examples."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smskew
from smskew import AR, CAR1, DEC, CompoundSymmetry, Toeplitz, Unstructured

GROWTH, MILK = "distance ~ Sex * I(age - 11)", "protein ~ Diet + Time"
TRIAL, ARMS = "FEV1 ~ RACE + SEX + ARMCD * AVISIT", "FEV1 ~ ARMCD"
#: The fixed and random terms, the time, and the other options.
NLME = {
    "varIdent_Orthodont": (GROWTH, "I(age - 11)", None, {"variance": "~ Sex"}),
    "varFixed_Orthodont": ("distance ~ Sex * age", "1", None, {"weights": "w"}),
    "varFixed_fev_weights": (TRIAL, "1", None, {"weights": "WEIGHT"}),
    "varPower_BodyWeight": (
        "weight ~ Time * C(Diet)",
        "Time",
        None,
        {"variance": "~ np.log(Time)"},
    ),
    "varExp_sleepstudy": ("Reaction ~ Days", "Days", None, {"variance": "~ Days"}),
    "mmrm_Orthodont": (GROWTH, "0", "age", {"correlation": Unstructured()}),
    "mmrm_fev": (TRIAL, "0", "AVISIT", {"correlation": Unstructured()}),
    "ar1_gls_fev": (ARMS, "0", "VISITN", {"correlation": AR(1)}),
    "cs_gls_fev": (ARMS, "0", None, {"correlation": CompoundSymmetry()}),
    "toep_gls_fev": (ARMS, "0", "VISITN", {"correlation": Toeplitz()}),
    "varIdent_AR1_gls_fev": (
        ARMS,
        "0",
        "VISITN",
        {"correlation": AR(1), "variance": "~ AVISIT"},
    ),
    "corExp_nugget_Milk": (MILK, "1", "Time", {"correlation": CAR1(nugget=True)}),
    "corGaus_nugget_Milk": (MILK, "1", "Time", {"correlation": DEC(2, nugget=True)}),
    "varIdent_AR1_Milk": (
        MILK,
        "0 + Time",
        "Time",
        {"correlation": AR(1), "variance": "~ Diet"},
    ),
    "varExp_AR1_sleepstudy": (
        "Reaction ~ Days",
        "1",
        "Days",
        {"correlation": AR(1), "variance": "~ Days"},
    ),
}


def nlme_error_covariance(entry, fit, rows):
    """From the expressions that the reference gives."""
    names = {"sqrt": np.sqrt, "exp": np.exp, **dict(rows.items())}
    names |= fit.get("variance", {}) | fit.get("correlation", {})
    expression = entry["sd_over_sigma"]
    if "ratio" in names:
        sd = rows[expression[6:-1]].astype(str).map(names["ratio"])
    else:
        sd = eval(expression, names) + np.zeros(len(rows))
    time = np.arange(1, len(rows) + 1)
    if entry.get("time", "row") != "row":
        time = rows[entry["time"]].to_numpy()
    expression = entry.get("correlation_at_lag_d", "0 * d")
    if expression == "matrix":
        correlation = np.array(names["matrix"])[np.ix_(time - 1, time - 1)]
    else:
        lags = np.abs(time[:, None] - time)
        correlation = np.where(lags, eval(expression, names | {"d": lags}), 1.0)
    return fit["sigma"] ** 2 * np.outer(sd, sd) * correlation


@pytest.mark.parametrize("method", ["ML", "REML"])
@pytest.mark.parametrize("name", NLME)
def test_nlme(shared_data, name, method):
    entry = shared_data("peers/reference.json")["variance_and_correlation"]["models"][
        name
    ]
    (fixed, random, time, options), theirs = NLME[name], entry[method]
    data, group = shared_data(f"peers/{entry['data']}"), entry["group"]
    data["w"] = 1 / data.get("age", 1)
    ours = smskew.mixedlm(
        f"{fixed} + ({random} | {group})",
        data,
        re_family="normal",
        time=time,
        **options,
    ).fit(reml=method == "REML", cov_type="satterthwaite")
    assert ours.converged
    assert ours.llf == pytest.approx(theirs["llf"], abs=1e-4)
    assert (len(ours.params), ours.nobs) == (theirs["n_params"], theirs["nobs"])
    used = data.loc[ours.resid.index]
    label = used[group].value_counts().idxmax()
    expected = nlme_error_covariance(entry, theirs, used[used[group] == label])
    assert_allclose(ours.error_cov(label), expected, atol=1e-3 * expected.max())
    if "Sex" not in fixed and "SEX" not in fixed:  # R has another first level.
        assert_allclose(ours.fe_params.sort_values(), np.sort(theirs["coef"]), 1e-3)
        assert_allclose(ours.bse_fe.sort_values(), np.sort(theirs["se"]), 1e-3)


@pytest.mark.thorough
def test_every_model_in_the_census(shared_data, peer_data):
    fitted = 0
    for model in shared_data("peers/census.json"):
        if not model["formula"] or model["name"] == "InstEval":  # It has its own test.
            continue
        data = peer_data(model["data"])
        options = eval(
            f"dict({model['options']})", {n: getattr(smskew, n) for n in smskew.__all__}
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Some of R's examples are not identified.
            ours = smskew.mixedlm(model["formula"], data, re_family="normal", **options)
            llf = ours.fit(reml=model["reml"]).llf
        # R stops short of two of the maxima, by up to 0.002.
        assert -1e-4 < llf - model["llf"] < 0.01, model["name"]
        fitted += 1
    assert fitted == 59


@pytest.fixture
def sas(shared_data):
    def model(formula, name):
        structure = {
            "u": Unstructured(),
            "t": Toeplitz(),
            "a": AR(1),
            "c": CompoundSymmetry(),
        }
        options = {"correlation": structure[name[0]], "time": "VISITN"}
        options["variance"] = "~ AVISIT" if "h" in name else None
        data = shared_data("peers/fev_data")
        return smskew.mixedlm(f"{formula} + (0 | USUBJID)", data, **options)

    return shared_data("peers/reference.json")["mmrm_sas"], model


def assert_as_listed(ours, rows):
    """SAS stops early, and its listings round to whole degrees of freedom."""
    theirs = pd.DataFrame(rows)
    assert_allclose(ours.iloc[:, 0], theirs["estimate"], atol=2e-3)
    assert_allclose(ours["se"], theirs["se"], rtol=5e-4)
    assert_allclose(ours["df"], theirs["df"], atol=0.6)


def coefficients(result):
    columns = {"estimate": result.fe_params, "se": result.bse_fe, "df": result.df_fe}
    return pd.DataFrame(columns)


@pytest.mark.parametrize("method", ["ML", "REML"])
@pytest.mark.parametrize("name", ["us", "toep", "ar1", "cs", "ar1h", "csh", "toeph"])
def test_sas_satterthwaite(sas, name, method):
    theirs = sas[0]["intercept_only"][name][method]
    ours = sas[1]("FEV1 ~ 1", name).fit(reml=method == "REML", cov_type="satterthwaite")
    assert ours.llf == pytest.approx(theirs["llf"], abs=1e-4)
    assert_as_listed(coefficients(ours), theirs["coefficients"])


@pytest.mark.parametrize("name", ["us", "toep", "ar1", "cs", "arh1", "csh", "toeph"])
def test_sas_kenward_roger(sas, name):
    entry = sas[0]["arm_only_kenward_roger"][name]
    ours = sas[1](ARMS, name).fit(reml=True, cov_type="kenward-roger")
    theirs = entry["TRT_minus_PBO"]["kenward_roger_linear"]
    assert ours.llf == pytest.approx(entry["REML"]["llf"], abs=1e-4)
    expected = [theirs[key] for key in ("estimate", "se", "df")]
    assert_allclose(coefficients(ours).iloc[1], expected, rtol=5e-4)


@pytest.mark.parametrize("name", ["us", "toep", "ar1", "cs"])
def test_sas_sandwich(sas, name):
    ours = sas[1](ARMS, name).fit(reml=True, cov_type="sandwich")
    theirs = sas[0]["arm_only_sandwich"][name]["TRT_minus_PBO"]
    assert ours.bse_fe.iloc[1] == pytest.approx(theirs["se"], rel=2e-4)


@pytest.mark.parametrize("method", ["ML", "REML"])
def test_sas_whole_trial(sas, method):
    theirs = sas[0]["full_us"][method]
    formula = TRIAL.replace("SEX", "C(SEX, Treatment('Male'))")
    ours = sas[1](formula, "us").fit(reml=method == "REML", cov_type="satterthwaite")
    listed = sorted(theirs["coefficients"], key=lambda row: row["estimate"])
    assert_as_listed(coefficients(ours).sort_values("estimate"), listed)
    tests, listed = ours.anova().sort_values("F"), pd.DataFrame(theirs["type_III"])
    listed = listed.sort_values("F")
    assert_allclose(tests["F"], listed["F"], rtol=5e-4, atol=0.005)
    # SAS's df for several rows depend on how it happens to write the hypothesis.
    single = tests["num_df"].to_numpy() == 1
    assert_allclose(tests["den_df"][single], listed["den_df"][single], atol=0.6)
    assert_allclose(tests["den_df"], listed["den_df"], rtol=0.02)
    if "lsmeans" in theirs:
        means = ours.marginal_means("ARMCD", by="AVISIT").table
        keys = [tuple(row["term"].split()[1:]) for row in theirs["lsmeans"]]
        assert_as_listed(means.loc[keys], theirs["lsmeans"])
