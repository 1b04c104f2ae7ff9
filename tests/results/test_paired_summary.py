"""What a summary says of unlike families."""

import numpy as np
import pytest
from pairings import SAHU, Case
from scipy import stats

import smskew
from smskew.results.derived import Spreads
from smskew.results.wording import family_notes, model_in_words, process_in_words

DATA = Case("normal", "normal").data


def problem(effects, errors, formula="y ~ t + (1 + t | id)", **options):
    options |= {"re_family": effects, "error_family": errors}
    return smskew.mixedlm(formula, DATA, **options)._problem


def text(res):
    return " ".join(res.summary().as_text().split())


@pytest.mark.parametrize(
    ("effects", "errors", "words"),
    [
        ("normal", "skew-normal", "one skewing variable per subject, centred"),
        ("normal", SAHU, "skewed independently at each observation, centred"),
        (SAHU, "normal", "a skewing variable for each effect"),
        ("skew-normal", "t", "t, uncorrelated; one weight per subject scales its err"),
        (
            "skew-t",
            "normal",
            "independent; one weight per subject scales its effects a",
        ),
        ("t", "slash", "independent weights for its effects and its errors"),
        ("t", "skew-t", "one weight per subject scales its effects and errors"),
        (
            smskew.DirichletProcess(SAHU, stats.gamma(3, scale=2), truncation=40),
            "t",
            "(shape 3, rate 0.5); sampled by stick-breaking, truncated at 40",
        ),
        (
            smskew.DirichletProcess(concentration=2, sampler="polya-urn"),
            None,
            "(normal base); the concentration is held at 2; sampled by the Polya urn",
        ),
    ],
)
def test_the_model_in_words(effects, errors, words):
    is_process = isinstance(effects, smskew.DirichletProcess)
    more = process_in_words(effects) if is_process else ""
    assert words in " ".join(model_in_words(problem(effects, errors), more))


def test_notes_name_the_part_that_they_concern():
    def notes(effects, errors, *variances, **options):
        return " ".join(family_notes(problem(effects, errors, **options), *variances))

    assert "The errors are not centred" in notes("normal", SAHU, 1.0, center=False)
    assert "effects and errors are not" in notes(SAHU, SAHU, 1.0, center=False)
    assert "centred" not in notes("normal", "t", 1.0, center=False)
    assert "scale is a dispersion" in notes("normal", "t", 1.0)
    assert "D is a dispersion" in notes("t", "normal", 1.0)
    assert notes("normal", "t", np.inf).startswith("The errors' tail is too heavy")
    assert "averaged over the fitted rows" in notes("normal", "skew-normal", 1.0)
    assert "averaged" not in notes("normal", SAHU, 1.0)


def test_sahu_effects_in_separate_blocks_have_no_correlation():
    for family, count in ((SAHU, 3), ("skew-normal", 4)):
        spreads = Spreads(problem(family, None, "y ~ t + (1 + t || id)"))
        assert len(spreads.names) == count


def test_tables_hold_the_errors_parameters():
    case = Case("skew-normal", SAHU, q=1, sizes=(5,) * 60)
    res = case.model.fit(cov_type="observed")
    row = [res.delta_error, res.bse["delta.error"], *res.conf_int().loc["delta.error"]]
    figures = " ".join(f"{v:.4f}" for v in [*row, res.skew_error])
    assert f"delta.error {figures}" in text(res)
    sd = np.sqrt(res.scale - 2 / np.pi * res.delta_error**2)
    assert f"sd(error) {sd:.4f} 0.0" in text(res)

    res = smskew.mixedlm(case.formula, case.data, error_family=smskew.StudentT(4)).fit()
    assert "nu (fixed) 4.0000" in text(res)
    res = Case("normal", "t", q=1, sizes=(5,) * 60).model.fit()
    assert f"nu {res.params['nu']:.4f} {res.bse['nu']:.4f}" in text(res)
    assert "not valid for variances or tails" in text(res)


def test_effects_without_a_variance_leave_the_errors_theirs():
    res = Case("t", "normal", q=1, tail={"nu": 1.0}, sizes=(5,) * 80).model.fit()
    assert "The effects' tail is too heavy" in text(res)
    sd = np.sqrt(res.scale)
    assert f"sd(error) {sd:.4f} {res.bse['scale'] / 2 / sd:.4f}" in text(res)
