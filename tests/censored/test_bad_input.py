"""Each mistake is named, and so is each combination that cannot be had."""

import numpy as np
import pytest
from assays import FLAGS, NEW, assay

import smskew

DATA = assay()


def build(data=DATA, random="(1 | id)", **options):
    options = FLAGS | {"re_family": "normal"} | options
    return smskew.mixedlm(f"y ~ arm + t + {random}", data, **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"left": 2 * DATA.left}, "left_censored must be True or False.*holds 2"),
        ({"right": np.where(DATA.right, "yes", "no")}, "right_censored must be.*'yes'"),
        ({"right": DATA.left}, "Both left_censored and right_censored.*index 0, 1"),
        ({"upper": DATA.y - DATA.t}, "censored_upper is under the response.*index 1"),
        ({"upper": DATA.y + 1}, "exceeds a response that is flagged"),
        ({"y": DATA.y.astype(str).mask(DATA.left, "<50")}, "'<50'.*left_censored="),
    ],
)
def test_mistaken_columns(changes, message):
    with pytest.raises(ValueError, match=message):
        build(DATA.assign(**changes))


def test_a_missing_flag_drops_its_row_and_a_missing_upper_limit_does_not():
    data = DATA.assign(left=DATA.left.astype("boolean").mask(DATA.index == 7))
    assert build(data.assign(upper=data.upper.astype("Float64"))).nobs == len(DATA) - 1


@pytest.mark.parametrize(("arm", "names"), [("b", "'arm"), ("a", "'Intercept', 'arm")])
def test_an_arm_that_is_wholly_censored(arm, names):
    own = DATA.arm == arm
    data = DATA.assign(left=DATA.left | own, right=DATA.right & ~own)
    with pytest.raises(ValueError, match=f"estimate of {names}.* is infinite"):
        build(data.assign(upper=data.upper.mask(own))).fit()
    # Rows on both sides bound it.
    data = DATA.assign(
        left=DATA.left.mask(own, DATA.y < 2), right=DATA.right.mask(own, DATA.y >= 2)
    )
    assert build(data.assign(upper=data.upper.mask(own))).fit().converged


def test_subjects_at_a_floor_are_pointed_here():
    data = DATA.assign(y=DATA.y.where(DATA.id % 3 == 0, 0.0))
    with pytest.raises(ValueError, match=r"floor.*left_censored="):
        smskew.mixedlm("y ~ t + (1 | id)", data, re_family="t").fit()


def test_too_many_censored_rows():
    with pytest.raises(ValueError, match=r"id=0 has 48 censored rows.*limits are 40"):
        build(assay(5, 50), correlation=smskew.AR(1))


def test_what_cannot_be_had_is_refused_by_name():
    model = build()
    result, plain = model.fit(), build(**dict.fromkeys(FLAGS)).fit()
    for call, message in [
        (lambda: build(error_family="t"), 'nearest is re_family="t"'),
        (lambda: build(error_family="independent-t"), 'nearest is re_family="t"'),
        (lambda: build(re_family=smskew.DirichletProcess()), '"skew-normal"'),
        (build(random="(1 | site/id)").fit, r"no censored rows.*sample\(\)"),
        (lambda: model.fit(reml=True), "REML has no form"),
        (lambda: model.fit(method="ecme"), "ECME has no form"),
        (lambda: model.fit(cov_type="kenward-roger"), "no form for censored rows"),
        (result.score_test_skewness, "compare_lr_test"),
        (lambda: smskew.compare(result, plain), "censored differently"),
        (
            lambda: smskew.compare(result, build(right_censored=None).fit()),
            "censored differently",
        ),
        (lambda: result.forecast(NEW, DATA.drop(columns="left")), "no column 'left'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
