import numpy as np
import pytest

import smskew
from smskew.families import Tail, pair_families

TAILS = {
    "normal": (smskew.Normal(), []),
    "t": (smskew.StudentT(), [3.3]),
    "slash": (smskew.Slash(), [1.4]),
    "contaminated": (smskew.ContaminatedNormal(), [0.2, 0.1]),
}


@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize("name", TAILS)
def test_fast_moments_are_ratios_of_kernels(name, skewed):
    family, values = TAILS[name]
    n, m, a = (
        grid.ravel()
        for grid in np.meshgrid([1, 6, 80], [0.1, 7.0, 900.0], [-9.0, 0.3, 6.0])
    )
    arguments = n, m, a if skewed else None, [np.array(v) for v in values]
    fast, plain = family.tail.moments(*arguments), Tail.moments(family.tail, *arguments)
    for field, expected in vars(plain).items():
        if expected is not None:
            np.testing.assert_allclose(
                getattr(fast, field), expected, rtol=1e-7, err_msg=field
            )


@pytest.mark.parametrize("name", TAILS)
def test_coordinates_invert_values(name):
    family, values = TAILS[name]
    values = np.array(values)
    np.testing.assert_allclose(
        family.tail.values(family.tail.coordinates(values)), values
    )


@pytest.mark.parametrize(
    ("nu", "expected"),
    [
        (None, [0.1699026, 1.8955108, 6.3269756]),
        (2, [0.0754414, 0.7851022, 2.5266257]),
        (5, [0.1082028, 1.1487191, 3.7348566]),
        (30, [0.1542100, 1.6959214, 5.6172432]),
    ],
)
def test_penalty_is_that_of_the_r_package_sn(nu, expected):
    """``sn::Qpenalty`` at shapes 0.5, 3 and 40."""
    family = smskew.SkewNormal() if nu is None else smskew.SkewT()
    found = family.tail.skew_penalty(np.array([0.5, 3.0, 40.0]) ** 2, [nu])
    np.testing.assert_allclose(found, expected, rtol=5e-6)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: smskew.SkewT(nu=0), ValueError, "nu of the t tail must be above 0"),
        (lambda: smskew.Slash(nu=np.nan), ValueError, "must be above 0"),
        (lambda: smskew.ContaminatedNormal(gamma=2), ValueError, "between 0 and 1"),
        (lambda: smskew.StudentT(nu="4"), TypeError, "nu must be a number"),
        (lambda: smskew.SkewT(nu=1).tail.with_mean(), ValueError, "center=False"),
        (lambda: smskew.SkewSlash(nu=0.5).tail.with_mean(), ValueError, "above 0.5"),
        (lambda: pair_families("skew_t", None), ValueError, 'Did you mean "skew-t"'),
        (lambda: pair_families(smskew.SkewT, None), TypeError, "an object such as"),
        (
            lambda: pair_families("t", smskew.DirichletProcess()),
            ValueError,
            "random effects only",
        ),
        (
            lambda: pair_families(smskew.SkewT(nu=4), smskew.StudentT(nu=5)),
            ValueError,
            "share one tail",
        ),
    ],
)
def test_bad_families_are_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_value_held_by_either_family_holds_for_both():
    effects, errors = pair_families("skew-t", smskew.StudentT(nu=5))
    assert (repr(effects), repr(errors)) == ("SkewT(nu=5)", "StudentT(nu=5)")
