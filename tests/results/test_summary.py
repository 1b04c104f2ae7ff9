import re
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats
from statsmodels.iolib.summary2 import Summary
from statsmodels.tools.numdiff import approx_hess3

import smskew


@pytest.fixture(scope="module")
def result():
    data = smskew.datasets.load_cholesterol()
    data.loc[data.index[[3, 40]], "chol"] = np.nan
    return smskew.mixedlm(
        "chol ~ sex + age + t + (1 + t | id)",
        data,
        re_family="skew-t",
        correlation=smskew.AR(2),
        time="year",
    ).fit()


def figures(text, label):
    lines = text.partition("Beside the normal")[0].splitlines()
    (line,) = (line for line in lines if line.startswith(label + "  "))
    return [float(word.lstrip("<")) for word in line[len(label) :].split()]


def test_it_describes_the_model_and_the_data(result):
    summary = result.summary()
    text = " ".join(summary.as_text().split())
    assert isinstance(summary, Summary)
    for words in (
        "Random effects by id: skew-t, centred at mean zero",
        "Errors: t, AR(2) in year, step 2",
        f"Observations: {result.nobs}",
        "Groups: 200",
        "Rows dropped (missing): 2",
        f"AIC: {result.aic:.4f}",
        "Converged: Yes",
    ):
        assert words in text


@pytest.mark.parametrize("cov_type", ["observed", "adjusted"])
def test_it_shows_every_parameter_with_its_error_and_interval(result, cov_type):
    result = result.model.fit(cov_type=cov_type)
    text, limits = result.summary(alpha=0.1).as_text(), result.conf_int(0.1)
    for name, value in result.params.items():
        expected = [value, result.bse[name], *limits.loc[name]]
        if name in result.fe_params or name.startswith("ar."):
            test = result.t_test(f"{name} = 0")
            df = [round(test.df_denom)] if result.use_t else []
            rounded = [test.tvalue[0], max(result.pvalues[name], 0.001)]
            expected[2:2] = [*df, *np.round(rounded, 3)]
        elif limits.loc[name].isna().all():
            expected = [value]
        if name.startswith("delta"):
            expected.append(result.skew_re[name.removeprefix("delta.")])
        np.testing.assert_allclose(figures(text, name), expected, atol=6e-5, rtol=1e-3)


def test_spreads_are_those_of_the_distribution(result):
    text, cov = result.summary().as_text(), result.cov_re.to_numpy()
    assert figures(text, "sd(t)")[0] == pytest.approx(np.sqrt(cov[1, 1]), abs=1e-4)
    assert figures(text, "sd(error)")[0] == pytest.approx(
        np.sqrt(result.var_resid), abs=1e-4
    )
    correlation = cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])
    assert figures(text, "corr(Intercept, t)")[0] == pytest.approx(
        correlation, abs=1e-4
    )


def test_intervals_of_spreads_come_from_log_and_fisher_scales():
    data = smskew.datasets.load_sleepstudy()
    result = smskew.mixedlm(
        "Reaction ~ Days + (Days | Subject)", data, re_family="normal"
    ).fit()
    responses = data.Reaction.to_numpy().reshape(18, 10)
    design = np.column_stack([np.ones(10), np.arange(10)])

    def loglike(x):
        sd, r = np.exp(x[:2]), np.tanh(x[2])
        effects = np.outer(sd, sd) * [[1, r], [r, 1]]
        cov = design @ effects @ design.T + np.exp(2 * x[3]) * np.eye(10)
        return stats.multivariate_normal(design @ x[4:], cov).logpdf(responses).sum()

    cov = result.cov_re.to_numpy()
    sd = np.sqrt(np.diag(cov))
    x = np.r_[
        np.log(sd),
        np.arctanh(cov[0, 1] / sd.prod()),
        np.log(result.scale) / 2,
        result.fe_params,
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(-approx_hess3(x, loglike, 1e-3))))
    labels = ["sd(Intercept)", "sd(Days)", "corr(Intercept, Days)", "sd(error)"]
    for j, label in enumerate(labels):
        back = np.tanh if label.startswith("corr") else np.exp
        expected = back(x[j] + errors[j] * stats.norm.ppf([0.025, 0.975]))
        np.testing.assert_allclose(
            figures(result.summary().as_text(), label)[2:], expected, rtol=2e-4
        )


def test_a_fixed_tail_is_marked_and_an_infinite_variance_explained():
    data = smskew.datasets.load_sleepstudy()
    text = (
        smskew.mixedlm(
            "Reaction ~ Days + (1 | Subject)", data, re_family=smskew.StudentT(nu=2)
        )
        .fit()
        .summary()
        .as_text()
    )
    assert figures(text, "nu (fixed)") == [2]
    assert figures(text, "sd(error)") == [np.inf]
    assert "too heavy for variances" in text


def test_labels_stay_text_in_html_and_latex():
    data = smskew.datasets.load_orthodont()
    data["Sex"] = data.Sex.map({"Male": "<b>m</b> & 5%", "Female": "$f_1$"}).astype(str)
    summary = (
        smskew.mixedlm("distance ~ 0 + Sex + (1 | Subject)", data, re_family="normal")
        .fit()
        .summary()
    )
    cells = [
        cell.text
        for cell in ElementTree.fromstring(f"<p>{summary.as_html()}</p>").iter("td")
    ]
    assert "Sex[<b>m</b> & 5%]" in cells
    assert r"\$f\_1\$" in summary.as_latex()
    assert not re.search(r"[<>|~]|(?<!\\)[%$_]", summary.as_latex())
