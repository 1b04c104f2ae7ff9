"""What a user sees of the normal model's estimates, and how often a fit warns."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats
from two_arms import two_spreads
from unequal_spread import replicate
from uneven_trials import UnevenTrial

import smskew
from smskew.inference import normal_model
from smskew.results import beside_normal

FORMULA = "y ~ arm + t + (1 | id)"
strictly = pytest.mark.filterwarnings("error::smskew.ShapeWarning")


@pytest.fixture(scope="module")
def wider():
    return smskew.mixedlm(FORMULA, two_spreads(2.5)).fit()


def words(result):
    return " ".join(result.summary().as_text().split())


def test_the_warning_gives_both_values_the_reason_and_the_advice(wider):
    with pytest.warns(smskew.ShapeWarning) as caught:
        wider.model.fit()
    [message] = [str(each.message) for each in caught]
    ours, normal = wider.compare_normal().loc["arm[T.b]", ["estimate", "normal"]]
    assert f"'arm[T.b]' is {ours:.3f} here but {normal:.3f} in the normal" in message
    assert "changes the spread or the shape" in message
    assert "report the normal estimate" in message
    assert "Intercept" not in message
    assert message in words(wider)
    assert message in wider.marginal_means("arm").notes
    assert issubclass(smskew.ShapeWarning, UserWarning)


def test_the_last_table_marks_what_differs(wider):
    table, compared = wider.summary().tables[-1], wider.compare_normal()
    assert list(table)[:2] == ["Estimate", "Normal"]
    rows = {line.split()[0]: line.split()[1:] for line in table_lines(wider)}
    assert rows["arm[T.b]"][-1] == "!"
    assert "!" not in rows["t"]
    assert rows["arm[T.b]"][:5] == [f"{v:.4f}" for v in compared.iloc[1, :5]]


def table_lines(result):
    text = result.summary().as_text().split("Beside the normal")[1]
    return text.split("\n=")[0].splitlines()[1:]


@strictly
def test_a_shift_shows_both_estimates_and_does_not_warn():
    result = smskew.mixedlm(FORMULA, two_spreads(1.0)).fit()
    assert len(table_lines(result)) == 3
    assert "!" not in "".join(table_lines(result))
    assert "does not show that they agree" in words(result)
    assert result.marginal_means("arm").notes == ()


@strictly
def test_a_difference_in_level_is_a_note_and_no_warning():
    rng = np.random.default_rng(0)
    data = two_spreads(1.0, subjects=400)
    data["y"] = 3 * rng.lognormal(size=400)[data.id] + rng.normal(size=len(data))
    result = smskew.mixedlm(FORMULA, data).fit()
    assert result.compare_normal().pvalue["Intercept"] < 0.01
    assert "overall level of the response" in words(result)
    assert "overall level" in " ".join(repr(result.marginal_means("arm")).split())


def test_a_normal_fit_has_no_such_table():
    result = smskew.mixedlm(FORMULA, two_spreads(2.5), re_family="normal").fit()
    assert "Beside the normal" not in words(result)


@strictly
@pytest.mark.filterwarnings("ignore:.*(share the fault|too narrow|large-sample)")
def test_refits_skip_the_check(wider, monkeypatch):
    monkeypatch.setattr(beside_normal, "compare_with_normal", None)
    wider.bootstrap(2, rng=0)
    wider.profile("t")
    wider.model.fit_grid(["normal", "skew-normal"])


def test_a_fit_from_a_grid_is_compared_when_asked(wider):
    best = wider.model.fit_grid(["normal", "skew-normal"]).results["skew-normal"]
    assert_frame_equal(best.compare_normal(), wider.compare_normal(), atol=1e-4)
    assert "differ by more than chance" in words(best)


def test_a_failure_of_the_normal_model_costs_no_fit(wider, monkeypatch):
    monkeypatch.setattr(normal_model, "_is_at_a_peak", lambda peaks: False)
    result = wider.model.fit()
    assert result.llf == wider.llf
    assert "normal model could not be fitted" in words(result)
    with pytest.raises(ValueError, match="did not converge"):
        result.compare_normal()


def test_the_comparison_outlives_the_rows(wider):
    bare = pickle.loads(pickle.dumps(wider))
    bare.remove_data()
    bare = pickle.loads(pickle.dumps(bare))
    assert_frame_equal(bare.compare_normal(), wider.compare_normal())
    assert words(bare) == words(wider)


def test_a_changed_table_does_not_change_the_results(wider):
    table = wider.compare_normal()
    table.iloc[:] = 0.0
    assert wider.compare_normal().to_numpy()[:, :3].all()


def test_an_earlier_file_without_rows_says_what_it_lacks(request):
    folder = request.config.rootpath / "tests/saved/format2"
    assert "Beside the normal" in words(smskew.load(folder / "fit.pickle"))
    bare = smskew.load(folder / "bare.pickle")
    assert "Fit the data again" in words(bare)
    with pytest.raises(ValueError, match="remove_data"):
        bare.compare_normal()


def test_alpha_is_checked(wider):
    with pytest.raises(ValueError, match="alpha"):
        wider.compare_normal(alpha=95)


def counts(cell, trials):
    return pd.DataFrame([replicate(cell, j) for j in range(trials)]).sum()


@pytest.mark.thorough
@pytest.mark.parametrize(
    "cell",
    [
        UnevenTrial(20, "half-normal", "skew-normal"),
        UnevenTrial(100, "gamma", "skew-normal"),
    ],
    ids=["right model", "pure shift"],
)
def test_few_sound_fits_warn(cell):
    assert counts(cell, 150)["warned"] <= stats.binom.ppf(0.99, 150, 0.05)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("subjects", "effects", "target"),
    [
        (100, "half-normal", 0.65),
        (300, "half-normal", 0.95),
        pytest.param(
            100,
            "lognormal",
            0.65,
            marks=pytest.mark.xfail(strict=True, reason="See docs/means.md."),
        ),
    ],
)
def test_a_spread_of_one_point_six_times_warns(subjects, effects, target):
    found = counts(UnevenTrial(subjects, effects, "skew-normal", "spread", 1.6), 80)
    assert found["warned"] >= target * 80
    assert found["normal missed"] <= stats.binom.ppf(0.99, 80, 0.05)
