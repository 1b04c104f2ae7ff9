"""A subject-level coefficient under a Dirichlet process."""

import pytest
from mixing import replicate
from scipy import stats

TOO_SURE = pytest.mark.xfail(strict=True, reason="The model, as the manual says.")


@pytest.mark.slow
@pytest.mark.parametrize("truth", ["prior", pytest.param("normal", marks=TOO_SURE)])
def test_its_interval_covers(truth):
    covered = sum(replicate(truth, number)["covers"] for number in range(40))
    assert stats.binom.cdf(covered, 40, 0.95) > 0.005
