"""Distances against dense algebra, and their law against scipy and quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from scenarios import SCENARIOS, Scenario, with_outliers
from smskew.diagnostics.distances import critical_distance, survival
from smskew.families.contaminated import ContaminatedTail
from smskew.families.normal import NormalTail
from smskew.families.slash import SlashTail
from smskew.families.student import StudentTail


def slash_survival(m, n, nu):
    """Integrate by parts: only the chi-square's density is left."""

    def integrand(x):
        return stats.chi2.pdf(x, n) * (x / m) ** nu

    return (
        stats.chi2.sf(m, n)
        + integrate.quad(integrand, 0, min(m, 600), epsabs=0, epsrel=1e-11)[0]
    )


LAWS = {
    "normal": (NormalTail(), [], stats.chi2.sf),
    "t": (StudentTail(), [3.5], lambda m, n: stats.f.sf(m / n, n, 3.5)),
    "wild-t": (StudentTail(), [0.3], lambda m, n: stats.f.sf(m / n, n, 0.3)),
    "slash": (SlashTail(), [1.7], np.vectorize(lambda m, n: slash_survival(m, n, 1.7))),
    "contaminated": (
        ContaminatedTail(),
        [0.2, 0.1],
        lambda m, n: 0.2 * stats.chi2.sf(0.1 * m, n) + 0.8 * stats.chi2.sf(m, n),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_survival_far_into_the_tail(name):
    tail, values, reference = LAWS[name]
    n, m = (a.ravel() for a in np.meshgrid([1, 2, 5, 40], [0.01, 3, 50, 1200, 1e9]))
    assert_allclose(survival(tail, np.array(values), n, m), reference(m, n), rtol=1e-7)


@pytest.mark.parametrize("name", LAWS)
def test_critical_distance_inverts_it(name):
    tail, values, reference = LAWS[name]
    n = np.array([7, 1, 4, 7])
    assert_allclose(
        reference(critical_distance(tail, np.array(values), n, 1e-4), n),
        1e-4,
        rtol=1e-7,
    )


@pytest.mark.parametrize(
    "name", ["t/ar3", "skew-slash/dec", "skew-t/infinite-shape", "skew-singular"]
)
def test_table_matches_the_oracle(name):
    scenario = SCENARIOS[name]
    truth, table = scenario.truth, scenario.results().mahalanobis()
    for label, rows in scenario.data.groupby("id"):
        visits = scenario.visits(rows)
        e, d = rows.y - truth.location(visits), visits.exog_re @ truth.delta_re
        dispersion = truth.dispersion(visits.exog_re, visits.times) + np.outer(d, d)
        expected = (
            len(rows),
            e @ np.linalg.solve(dispersion, e),
            scenario.subject(label).weight,
        )
        assert_allclose(
            table.loc[label, ["rows", "distance", "weight"]], expected, rtol=1e-6
        )


def test_outliers_are_adjusted_by_holm():
    scenario = Scenario("normal")
    res = scenario.results(with_outliers(scenario, 12))
    found = res.outliers()
    assert set(found.index) == {"ann", "bob", "cat", "dan"}
    assert_allclose(
        found.pvalue_adjusted, np.maximum.accumulate(found.pvalue * [7, 6, 5, 4])
    )
    assert (
        len(res.outliers(0.9, method=None)) == (res.mahalanobis().pvalue <= 0.9).sum()
    )
    assert scenario.results().outliers(0.001).empty
    with pytest.raises(ValueError, match="alpha"):
        res.outliers(5)
