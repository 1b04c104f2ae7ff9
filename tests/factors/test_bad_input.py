"""Each mistake is named, and so is each combination that cannot be had."""

import numpy as np
import pandas as pd
import pytest
from clinics import NEW, study

import smskew

DATA = study().assign(
    one="all", row=lambda rows: rows.index, code=lambda rows: -rows.id
)


def build(random, data=DATA, **options):
    return smskew.mixedlm(
        f"y ~ t + {random}", data, **{"re_family": "normal"} | options
    )


@pytest.mark.parametrize(
    ("random", "options", "message"),
    [
        ("(1 | id) + (1 | one)", {}, "'one' has only one level"),
        ("(1 | id) + (1 | code)", {}, "the same factor twice"),
        ("(1 | id) + (1 | site) + (1 | site)", {}, "of 'site' .* are collinear"),
        ("(1 | id) + (0 | site)", {}, "'site' has no effects"),
        ("(1 | id) + (1 | site)", {"subject": "nobody"}, "nobody"),
        ("(1 | id) + (1 | site)", {"subject": "id", "groups": "id"}, "not both"),
        ("(1 | id)", {"vc_formula": {"eye": "0 + C(eye)"}}, "not both"),
        (
            "(1 | id/eye)",
            {"subject": "id", "error_family": "skew-normal"},
            "Skewed errors take no factor inside",
        ),
    ],
)
def test_a_mistaken_factor(random, options, message):
    with pytest.raises(ValueError, match=message):
        build(random, **options)


def test_a_level_for_each_row():
    with pytest.warns(UserWarning, match="row.* a level for each row"):
        result = build("(1 | id) + (1 | row)").fit()
    plain = build("(1 | id)").fit()
    assert result.llf == pytest.approx(plain.llf, abs=1e-6)
    np.testing.assert_allclose(result.bse_fe, plain.bse_fe, rtol=1e-3)
    assert np.isnan(result.bse["scale"])


def test_labels_that_repeat_across_sites():
    data = study(4, 10).assign(id=lambda rows: rows.id % 10)
    with pytest.warns(UserWarning, match=r"taken to be crossed.*\(1 \| site/id\)"):
        build("(1 | id) + (1 | site)", data, time="t")
    notes = build("(1 | id) + (1 | site)", data).fit().summary().extra_txt
    assert "taken to be crossed" in " ".join(notes)
    nested = build("(1 | site/id)", data, time="t").fit()
    assert nested.llf == pytest.approx(build("(1 | site/id)", study(4, 10)).fit().llf)


def test_too_many_crossed_levels():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        rng.integers(0, [9000, 7000], (50_000, 2)), None, ["id", "item"]
    )
    data["t"], data["y"] = rng.normal(size=(2, len(data)))
    with pytest.raises(ValueError, match="the limit is 5,000"):
        build("(1 | id) + (1 | item)", data)
    with pytest.raises(ValueError, match=r"at most 500 effects.*Use fit\(\)"):
        build("(1 | id) + (1 | item)", data[data.item < 600]).sample()


def test_what_cannot_be_had_is_refused_by_name():
    model = build("(1 | id) + (1 | item)")
    result, bare = model.fit(), model.fit()
    bare.remove_data()
    for call, message in [
        (result.influence, "needs independent units"),
        (lambda: result.bootstrap(2, "subject"), "needs independent units"),
        (lambda: model.fit(cov_type="sandwich"), "needs independent units"),
        (lambda: model.fit(cov_type="cr2"), "needs independent units"),
        (result.score_test_tails, "compare_lr_test"),
        (lambda: model.fit(method="ecme"), "no factor above or across"),
        (build("(1 | site/id)", error_family="t").fit, r"Use sample\(\)"),
        (lambda: bare.forecast(NEW, DATA), "no factor above or across"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
