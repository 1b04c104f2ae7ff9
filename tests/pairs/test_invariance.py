"""Wherever two features meet, every tool's answer has the properties that it must."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from feature_pairs import (
    build,
    covering_models,
    describe,
    estimator,
    pairs_in,
    sensible_pairs,
    study,
)
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

MODELS = covering_models()
DATA = study()
#: Known subjects at a fitted visit, one of them at another site, and new ones.
NEW = DATA.loc[[4, 9, 38, 64, 104]].fillna({"patchy": 0.0})
NEW = NEW.assign(id=[0, 1, 7, 98, 99], site=[0, 3, 1, 2, 77], rater=[0, 1, 77, 2, 3])
#: The response's new unit and origin.
UNIT, ORIGIN = 250.0, -40.0


def rewritten(table):
    """Return the same rows in another order, with other labels, units and origins."""
    responses = {c: ORIGIN + UNIT * table[c] for c in ("y", "limited", "banded", "top")}
    labels = {
        c: "#" + (99 - table[c]).astype(str) for c in ("id", "site", "rater", "eye")
    }
    return table.assign(
        **responses,
        **labels,
        arm=pd.Categorical(table.arm, list("cab")),
        known=UNIT * table.known,
        t=4 * table.t,
        w=table.w / 8,
        year=table.year + 20_000,
        patchy=5 - 100 * table.patchy,
    ).sample(frac=1, random_state=0)


def by_subject(values, is_rewritten):
    if is_rewritten:
        values = values.set_axis([99 - int(label[1:]) for label in values.index])
    return values.sort_index()


def readings(result, is_rewritten=False):
    """Return what each tool says, in the original order and units, or its refusal."""
    unit, origin, step = (UNIT, ORIGIN, 4) if is_rewritten else (1.0, 0.0, 1)
    new = rewritten(NEW) if is_rewritten else NEW

    def means():
        table = result.marginal_means("arm", by="t", at={"t": [3 * step]}).table
        table = table.droplevel("t").loc[list("abc")]
        return np.c_[table["mean"] - origin, table.se] / unit

    def forecast():
        table = result.forecast(new).sort_index()
        return np.c_[table[["mean", "lower", "upper"]] - origin, table.se] / unit

    def effects():
        frame = by_subject(result.random_effects_frame, is_rewritten)
        return frame * [1, step][: frame.shape[1]] / unit

    def contrast():
        means = result.marginal_means("arm", by="t", at={"t": [step]})
        return means.contrasts("reference", reference="a").sort_index().pvalue

    def llf():
        n_exact = result.nobs - sum(result._problem.design.names.censored)
        return result.llf + n_exact * np.log(unit)

    tools = {
        "llf": llf,
        "anova": lambda: result.anova().pvalue,
        "anova, type 2": lambda: result.anova(2).pvalue,
        "means": means,
        "contrast": contrast,
        "forecast": forecast,
        "predict": lambda: (
            (result.predict(new, conditional=True).sort_index() - origin) / unit
        ),
        "effects": effects,
        "resid": lambda: result.resid.sort_index() / unit,
        "imputed": lambda: (result.imputed.sort_index() - origin) / unit,
        "weights": lambda: by_subject(result.subject_weights, is_rewritten),
        "shares": lambda: [*result.variance_shares, result.rsquared_marginal],
        "error_cov": lambda: (
            result.error_cov("#97" if is_rewritten else 2, dispersion=True) / unit**2
        ),
        "normal": lambda: result.compare_normal().attrs["joint_pvalue"],
        "influence": lambda: np.sort(result.influence().cooks_d),
        "distances": lambda: by_subject(result.mahalanobis(), is_rewritten).pvalue,
        "shape": lambda: result.normality_tests().pvalue,
        "acf": lambda: result.residual_acf(nsim=19, rng=0).acf,
        "score": lambda: result.score_test_skewness().pvalue,
    }
    return {name: attempt(tool) for name, tool in tools.items()}


def attempt(tool):
    """Return a tool's numbers, or None if it refuses in words."""
    try:
        return np.asarray(tool(), dtype=float)
    except ValueError as error:
        if type(error) is ValueError and str(error).endswith("."):
            return None
        raise


def cases(kind, quick):
    """CI runs a model of each quick family, and the slow tests all the rest."""
    models = [model for model in MODELS if estimator(model) == kind]
    chosen = [m for m in models if m["family"] in quick and m["outer"] != "raters"]
    chosen = list({m["family"]: m for m in chosen}.values())
    return [
        pytest.param(
            m,
            id=describe(m),
            marks=pytest.mark.thorough if m in chosen else pytest.mark.slow,
        )
        for m in models
    ]


def test_every_pair_of_features_meets():
    assert set(sensible_pairs()) <= set().union(*map(pairs_in, MODELS))


def assert_rows_stand_alone(forecast, tolerance):
    table = forecast(NEW)
    alone = pd.concat([forecast(NEW.iloc[[j]]) for j in range(len(NEW))])
    width = (table.upper - table.lower).to_numpy()[:, None] / 4 + 1e-6
    finite = np.isfinite(table.to_numpy())
    assert (finite == np.isfinite(alone.to_numpy())).all()
    assert (np.abs(table - alone).to_numpy() < tolerance * width)[finite].all()


def assert_survives_saving(result, read):
    text, expected = result.summary().as_text(), read(result)
    twin = pickle.loads(pickle.dumps(result))
    for name, values in read(twin).items():
        if values is None or expected[name] is None:
            assert values is expected[name], name
        else:
            assert_allclose(values, expected[name], rtol=1e-8, atol=1e-10, err_msg=name)
    twin.remove_data()
    assert twin.summary().as_text() == text


@pytest.mark.parametrize(
    "model",
    cases("fit", {"normal", "t", "skew-normal", "skew-t", "t errors", "skewed errors"}),
)
def test_a_fit(model):
    result = build(model, DATA).fit()
    other = build(model, rewritten(DATA), "0 + C(arm, Sum)").fit()
    expected = readings(result)
    assert result.converged
    for name, values in readings(other, is_rewritten=True).items():
        if values is None or expected[name] is None:
            assert values is expected[name], name
        else:
            atol, rtol = (0.01, 0) if name == "llf" else (0.01, 0.01)
            assert_allclose(values, expected[name], rtol, atol, err_msg=name)
    assert all(
        expected[name] is not None for name in ("llf", "anova", "means", "forecast")
    )
    assert_rows_stand_alone(result.forecast, 2e-3)
    with warnings.catch_warnings():  # A replicate of so few subjects may fail.
        warnings.simplefilter("ignore", ConvergenceWarning)
        replicates = attempt(lambda: result.bootstrap(2, rng=0).params.iloc[:, :6])
    if replicates is not None:
        assert (
            abs(replicates - result.fe_params.to_numpy()[:6])
            < 6 * result.bse_fe.to_numpy()[:6]
        ).all()
    assert_survives_saving(
        result,
        lambda each: readings(each) | {"draw": attempt(lambda: each.simulate(rng=0))},
    )


def test_censored_standard_errors_come_from_the_curvature_at_the_maximum():
    """The two searches end by different steps, so an outdated Hessian would show."""
    model = {
        "family": "normal",
        "effects": "slope",
        "correlation": "CAR1",
        "weights": "weights",
        "variance": "variance by year",
        "inner": "eyes",
        "censoring": "limit",
    }
    first, second = (
        build(model, table, "0 + C(arm, Sum)").fit(cov_type="observed")
        for table in (DATA, rewritten(DATA))
    )
    assert_allclose(second.tvalues["t"], first.tvalues["t"], rtol=2e-3)


@pytest.mark.parametrize(
    "model", cases("sample", {"skew-t", "unlike tails", "Dirichlet"})
)
def test_a_posterior(model):
    """Draws follow the order of the rows, so only their other properties are exact."""
    with pytest.raises(ValueError, match=r"sample\(\)"):
        build(model, DATA).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        posterior = build(model, DATA).sample(30, 10, chains=2, rng=0)

    def read(each):
        means = each.marginal_means("arm")
        tools = {
            "params": lambda: each.params,
            "forecast": lambda: each.forecast(NEW),
            "contrasts": means.contrasts,
            "resid": lambda: each.resid,
            "criteria": each.criteria,
            "normal": each.compare_normal,
        }
        return {name: attempt(tool) for name, tool in tools.items()}

    assert_rows_stand_alone(posterior.forecast, 0.35)  # Its quantiles are simulated.
    alone = [
        posterior.predict(NEW.iloc[[j]], conditional=True) for j in range(len(NEW))
    ]
    assert_allclose(pd.concat(alone), posterior.predict(NEW, conditional=True))
    assert_survives_saving(posterior, read)
