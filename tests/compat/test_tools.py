"""The tools that work with ``MixedLM``, and the settings that programs run in."""

import io
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from small_study import ENGINES, short_chains
from statsmodels.imputation.mice import MICE, MICEData
from statsmodels.stats.mediation import Mediation

import smskew
import smskew.numerics.progress
from smskew import SkewMixedLM

SLEEP = "Reaction ~ Days + (1 | Subject)"


@pytest.fixture
def sleep():
    return smskew.datasets.load_sleepstudy()


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("family", ["skew-normal", "t"])
def test_mice_pools_the_fixed_effects_by_rubins_rules(sleep, family):
    data = sleep.astype(float)
    data.loc[::7, "Reaction"] = np.nan
    options = {"groups": "Subject", "re_family": family}
    mice = MICE("Reaction ~ Days", SkewMixedLM, MICEData(data), init_kwds=options)
    pooled = mice.fit(1, 3)
    estimates, errors = (
        np.array([getattr(each, name) for each in mice.results_list])
        for name in ("fe_params", "bse_fe")
    )
    assert_allclose(pooled.params, estimates.mean(axis=0))
    total = (errors**2).mean(axis=0) + 4 / 3 * estimates.var(axis=0, ddof=1)
    assert_allclose(pooled.bse**2, total)
    assert "Days" in str(pooled.summary())


@pytest.mark.parametrize("by_formula", [False, True])
@pytest.mark.parametrize("family", ["skew-normal", "t"])
def test_mediation_gives_the_product_of_the_coefficients(family, by_formula):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"g": np.repeat(range(40), 5), "e": 1.0 * rng.integers(2, size=200)}
    )
    data["m"] = data.e + rng.normal(size=40)[data.g] + rng.uniform(-1, 1, 200)
    data["y"] = data.m + data.e + rng.normal(size=40)[data.g] + rng.uniform(-1, 1, 200)
    if by_formula:
        outcome, mediator = (
            smskew.mixedlm(f"{terms} + (1 | g)", data, re_family=family)
            for terms in ("y ~ m + e", "m ~ e")
        )
        names = "e", "m"
    else:
        outcome, mediator = (
            SkewMixedLM(data[y], sm.add_constant(data[x]), data.g, re_family=family)
            for y, x in (("y", ["m", "e"]), ("m", ["e"]))
        )
        names = [2, 1], 1
    first, second = mediator.fit(), outcome.fit()
    found = Mediation(outcome, mediator, *names).fit(n_rep=200)
    a, b = first.params["e"], second.params["m"]
    assert found.ACME_avg.mean() == pytest.approx(a * b, abs=0.08)
    assert found.ADE_avg.mean() == pytest.approx(second.params["e"], abs=0.05)
    spread = found.direct_effects[0].mean(axis=0).std()
    assert spread == pytest.approx(second.bse["e"], rel=0.3)


def test_a_model_is_rebuilt_whole_from_its_keywords(sleep):
    options = {"re_family": "t", "correlation": smskew.AR(1), "time": "Days"}
    model = smskew.mixedlm("Reaction ~ Days + (Days || Subject)", sleep[5:], **options)
    twin = SkewMixedLM(model.endog, model.exog, **model._get_init_kwds())
    assert_allclose(twin.fit().params, model.fit().params)


def test_stargazer_and_the_regression_plots(sleep):
    from stargazer.stargazer import Stargazer

    result = smskew.mixedlm(SLEEP, sleep).fit()
    table = Stargazer([result]).render_html()
    assert f"{result.params['Days']:.3f}" in table
    assert f"({result.bse['Days']:.3f})" in table
    ax = sm.graphics.plot_ccpr(result, "Days", Figure().add_subplot()).axes[0]
    assert_allclose(
        ax.lines[0].get_ydata(), result.params["Days"] * sleep.Days + result.resid
    )


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["normal", smskew.DirichletProcess()])
def test_arviz_gets_the_data_and_its_replicates(sleep, family):
    formula = "I(Reaction / 10) ~ I(Days / 7) + (1 | Subject)"
    posterior = short_chains(smskew.mixedlm(formula, sleep, re_family=family))
    exported, name = posterior.to_arviz(), "I(Reaction ÷ 10)"
    assert_allclose(
        exported.posterior["I(Days ÷ 7)"][0], posterior.draws["I(Days / 7)"]
    )
    assert_allclose(exported.observed_data[name], sleep.Reaction / 10)
    replicates = exported.posterior_predictive[name]
    assert replicates.dims == ("chain", "draw", "row")
    assert float(replicates.mean()) == pytest.approx(sleep.Reaction.mean() / 10, abs=2)
    assert float(replicates.std()) == pytest.approx(sleep.Reaction.std() / 10, rel=0.3)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_joblibs_multiprocessing_backend(sleep):
    result = smskew.mixedlm(SLEEP, sleep, re_family="normal").fit()
    with joblib.parallel_config("multiprocessing"):
        found = result.bootstrap(4, rng=0, n_jobs=2)
    assert found.params.equals(result.bootstrap(4, rng=0).params)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "shown"),
    [
        (io.StringIO, None, False),
        (io.StringIO, True, True),
        (Terminal, None, True),
        (type(None), None, False),
        (type(None), True, False),
    ],
)
def test_progress_is_for_terminals(sleep, monkeypatch, stream, progress, shown):
    monkeypatch.setattr(smskew.numerics.progress, "_PATIENCE", 0.0)
    monkeypatch.setattr(sys, "stderr", stream())
    assert smskew.mixedlm(SLEEP, sleep).fit(progress=progress).converged
    assert (sys.stderr is not None and "Fitting" in sys.stderr.getvalue()) == shown


@pytest.mark.parametrize("engine", ENGINES)
def test_threads_leave_the_warning_filters_alone(sleep, engine):
    def fit(_):
        formula = "Reaction ~ bs(Days, df=4) + C(Subject % 2) + (1 | Subject)"
        model = smskew.mixedlm(formula, sleep, re_family="normal", engine=engine)
        return model.fit().predict(sleep[:3]).iloc[0]

    fit(0)
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert len(set(pool.map(fit, range(24)))) == 1
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before


@pytest.fixture
def latex(sleep):
    levels = ["<65", "≥65 µg", "Zürich β", "Łódź ą", "東京"]
    data = sleep.assign(age=np.take(levels, sleep.Subject.factorize()[0] % 5))
    return (
        smskew.mixedlm("Reaction ~ age + (1 | Subject)", data)
        .fit()
        .summary()
        .as_latex()
    )


def test_latex_spells_out_what_pdflatex_lacks(latex):
    assert r"$\ge$65 $\mu$g" in latex
    assert r"Zürich $\beta$" in latex
    assert r"{\ifdefined\Umathchar 東\else(U+6771)\fi}" in latex


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(latex, tmp_path):
    text = f"\\documentclass{{article}}\\begin{{document}}\n{latex}\n\\end{{document}}"
    (tmp_path / "a.tex").write_text(text, encoding="utf-8")
    subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, check=True)
