"""The covariance terms of R's mmrm, and R's functions in a formula."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import smskew

rng = np.random.default_rng(0)
WEEKS = np.array([1, 2, 4, 12, 52])
DATA = pd.DataFrame(np.ndindex(40, 5), columns=["id", "rank"])
DATA = DATA.assign(
    week=WEEKS[DATA["rank"]],
    arm=np.where(DATA.id % 2, "drug", "placebo"),
    site=DATA.id // 8,
    x=rng.uniform(0, 10, 200),
    y=rng.normal(size=(40, 5)).cumsum(axis=1).ravel()
    + rng.normal(size=5)[DATA.id // 8],
).sample(frac=0.9, random_state=0)
DATA["visit"] = "Week " + DATA.week.astype(str)


def covariance(name, result):
    """Return the matrix over all the visits, as mmrm defines it."""
    rho, lags = result.corr_params.to_numpy(), np.arange(5)
    matrix = {
        "ar1": lambda: linalg.toeplitz(rho[0] ** lags),
        "toep": lambda: linalg.toeplitz([1, *rho]),
        "cs": lambda: linalg.toeplitz([1, *rho[:1].repeat(4)]),
        "sp_exp": lambda: rho[0] ** np.abs(WEEKS - WEEKS[:, None]),
    }[name.removesuffix("h")]()
    sd = np.exp([0, *result.variance_params]) if name.endswith("h") else np.ones(5)
    return result.scale * matrix * np.outer(sd, sd)


@pytest.mark.parametrize(
    "name", ["ar1", "ar1h", "toep", "toeph", "cs", "csh", "sp_exp"]
)
def test_each_term_has_mmrms_covariance(name):
    result = smskew.mixedlm(f"y ~ arm + {name}(week | id)", DATA).fit()
    matrix, resid = covariance(name, result), DATA.y - result.predict()
    llf = sum(
        stats.multivariate_normal(
            cov=matrix[np.ix_(rows["rank"], rows["rank"])]
        ).logpdf(resid[rows.index])
        for _, rows in DATA.groupby("id")
    )
    assert result.llf == pytest.approx(llf)
    assert f"{name}(week | id)" in result.summary().as_text()


@pytest.mark.parametrize("name", ["us", "ar1h", "toep", "cs"])
@pytest.mark.filterwarnings("ignore:No subject has a complete row at 'when=Week 3'")
def test_the_visits_may_be_stored_in_any_way(name):
    levels = [f"Week {w}" for w in (1, 2, 3, 4, 12, 52)]  # Nobody came in week 3.
    columns = [
        DATA.visit,
        DATA.visit.astype("category"),
        DATA.visit.map(str.encode),
        DATA.week.astype("category"),
        pd.Categorical(DATA.visit, levels),
    ]
    expected = smskew.mixedlm(f"y ~ arm + {name}(rank | id)", DATA).fit()
    for column in columns:
        data = DATA.assign(when=column)
        result = smskew.mixedlm(f"y ~ {name}( when|id ) + arm", data).fit()
        assert result.llf == pytest.approx(expected.llf)
        twin = pickle.loads(pickle.dumps(result))
        new, history = (
            data[:1].assign(id=99),
            data[data.id == data.id.iloc[0]][1:].assign(id=99),
        )
        assert_allclose(
            twin.forecast(new, history, parameter_uncertainty=False),
            expected.forecast(new, history, parameter_uncertainty=False),
            rtol=1e-4,
        )


@pytest.mark.parametrize(
    ("terms", "options", "spelled", "others"),
    [
        (
            "us(visit | id)",
            {"error_family": "t"},
            "(0 | id)",
            {"correlation": smskew.Unstructured()},
        ),
        (
            "(1 | site) + ar1(visit | id)",
            {},
            "(0 | id) + (1 | site)",
            {"correlation": smskew.AR(1)},
        ),
        ("ar1(visit | id) + (1 | id)", {}, "(1 | id)", {"correlation": smskew.AR(1)}),
        (
            "csh(visit | id)",
            {"variance": "~ arm"},
            "(0 | id)",
            {"correlation": smskew.CompoundSymmetry(), "variance": "~ arm + visit"},
        ),
    ],
)
def test_a_term_goes_with_other_features(terms, options, spelled, others):
    ours = smskew.mixedlm(f"y ~ arm + {terms}", DATA, **options).fit()
    theirs = smskew.mixedlm(
        f"y ~ arm + {spelled}", DATA, time="rank", **options | others
    )
    assert ours.llf == pytest.approx(theirs.fit().llf)


def test_a_planned_study_may_have_one():
    given = {"fe_params": [0], "scale": 1, "corr_params": [0.5], "rng": 0}
    ours = smskew.simulate("y ~ ar1(week | id)", DATA, **given)
    options = {"correlation": smskew.AR(1), "time": "rank"}
    assert ours.equals(smskew.simulate("y ~ (0 | id)", DATA, **given, **options))


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        (
            "us(visit | arm / id)",
            {},
            r'nearest is us\(visit \| id\) with variance="~ arm"',
        ),
        ("adh(visit | id)", {}, r"Use us\(visit \| id\)"),
        ("us(visit | id) + cs(visit | id)", {}, "one covariance term"),
        ("us(visit | id)", {"correlation": smskew.AR(1)}, "leave out correlation="),
        ("us(visit | id)", {"time": "week"}, "leave out time="),
        ("us(visit + x | id)", {}, "one column of visits"),
        ("ar1(name | id)", {}, "no clear order"),
        (
            "(0 | id)",
            {"correlation": smskew.Toeplitz(), "time": "week"},
            r"toep\(visit \| id\)",
        ),
    ],
)
def test_refusals(terms, options, message):
    names = np.array(["Screening", "Day 1", "Week 2", "Month 3", "End"])
    with pytest.raises(ValueError, match=message):
        smskew.mixedlm(
            f"y ~ arm + {terms}", DATA.assign(name=names[DATA["rank"]]), **options
        )


def test_compound_symmetry_takes_text_visits():
    options = {"correlation": smskew.CompoundSymmetry()}
    ours = smskew.mixedlm("y ~ arm + (0 | id)", DATA, time="visit", **options).fit()
    intercept = smskew.mixedlm("y ~ arm + (1 | id)", DATA, re_family="normal").fit()
    assert ours.llf == pytest.approx(intercept.llf)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_rs_functions_work_or_say_what_to_write(engine):
    def exog(term):
        return smskew.mixedlm(
            f"y ~ {term} + (1 | id)", DATA, engine=engine, eval_env={"pd": pd}
        ).exog

    found = exog("pmax(x - 4, 0) + pmin(x, 2, week) + ifelse(x > 5, 2, 0)")[:, 1:]
    expected = (
        (DATA.x - 4).clip(0),
        np.minimum(DATA.x.clip(upper=2), DATA.week),
        2 * (DATA.x > 5),
    )
    assert_allclose(found.T, expected)
    for term, width in ("ns(x, df=3)", 4), ("relevel(arm, ref='placebo')", 2):
        with pytest.raises(ValueError, match="In place of R's") as caught:
            exog(term)
        hint = re.search(
            r"\(\), (\w+\(.*?\)+) ", str(caught.value).split("In place")[1]
        )
        assert exog(hint[1]).shape[1] == width
