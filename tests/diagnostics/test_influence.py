"""One-step deletion against the dense formula and real refits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smskew
from scenarios import Scenario

DATA = smskew.datasets.load_cholesterol().query("id <= 150")


def fit(data, settings=None, **options):
    model = smskew.SkewMixedLM.from_formula(
        "chol ~ sex + t + (1 + t | id)", data, time="year", **options
    )
    return model.fit(**(settings or {}))


def test_interior_fit_matches_the_formula_in_the_users_units():
    res = fit(DATA, {"cov_type": "observed"}, re_family="t", correlation=smskew.AR(1))
    assert not res.at_boundary
    table, cov = res.influence(), res.cov_params().to_numpy()
    scores = np.asarray(res.model.score_obs(res.params))
    change = -scores @ cov
    assert_allclose(
        table.filter(like="change.") / res.bse.to_numpy(),
        change / res.bse.to_numpy(),
        atol=1e-4,
    )
    assert_allclose(table.cooks_d, -(change * scores).sum(axis=1) / len(cov), rtol=1e-3)
    fixed = change[:, :3]
    assert_allclose(
        table.cooks_d_fe,
        (fixed @ np.linalg.inv(cov[:3, :3]) * fixed).sum(axis=1) / 3,
        rtol=1e-3,
    )


@pytest.mark.parametrize(
    ("family", "settings", "boundary"),
    [
        ("normal", {"reml": True}, ()),
        ("skew-normal", {}, ("skew_re",)),
        ("skew-t", {"penalized": True}, ()),
    ],
)
def test_changes_match_refits(family, settings, boundary):
    # The error of one step falls as 1/subjects, so copies make the check a sharp one.
    data = pd.concat(DATA.assign(id=DATA["id"] + 1000 * copy) for copy in range(4))
    res = fit(data, settings, re_family=family)
    assert res.at_boundary == boundary
    table = res.influence()
    for label in table.cooks_d_fe.loc[:150].nlargest(4).index[::3]:
        real = (
            fit(data[data["id"] != label], settings, re_family=family).params
            - res.params
        ) / res.bse
        step = table.filter(like="change.").loc[label].to_numpy() / res.bse
        assert np.linalg.norm(step - real) < 0.1 * np.linalg.norm(real)


def test_a_pinned_parameter_does_not_move():
    data = DATA.assign(
        chol=DATA["id"] % 7 + np.random.default_rng(0).uniform(size=len(DATA))
    )
    res = fit(data, re_family="t")
    assert "nu" in res.at_boundary
    table, normal = res.influence(), fit(data, re_family="normal").influence()
    assert (table["change.nu"] == 0).all()
    assert_allclose(table.cooks_d_fe, normal.cooks_d_fe, rtol=1e-3)


def test_given_parameters_are_refused():
    with pytest.raises(ValueError, match="converged"):
        Scenario("t").results().influence()
