"""Each source of starts finds a peak that all the others miss."""

import warnings

import numpy as np
import pandas as pd
import pytest
from small_study import trial

import smskew
from smskew.likelihood.closed_form.starts import ClosedFormStarts, SkewedStarts
from smskew.likelihood.integrated.objective import Secant
from smskew.likelihood.integrated.starts import IntegratedStarts

SN, CN = "skew-normal", "contaminated-normal"


def study(subjects, seed):
    """Effects and errors of shapes and sizes that the seed chooses."""
    rng = np.random.RandomState(seed)  # Its stream is the same in every NumPy.
    rows = rng.randint(3, 7)

    def draw(*shape):
        z = rng.standard_normal((3, *shape))
        return [z[0], np.abs(z[0]), np.exp(z[0]) / 2, z[0] / np.hypot(z[1], z[2])][
            rng.randint(4)
        ]

    effects = draw(subjects, 3) @ rng.normal(0, [2, 0.6, 0.6], (3, 3)) * rng.uniform()
    ids, t = np.divmod(np.arange(subjects * rows), rows)
    x, own = rng.standard_normal(len(t)), effects[ids]
    y = own[:, 0] + own[:, 1] * t / 2 + own[:, 2] * x * rng.randint(2) + draw(len(t))
    return pd.DataFrame({"id": ids, "t": t, "x": x, "g": ids % 2, "y": y})


def model(subjects, seed, term="1", effects=SN, errors=None, outlier=0, **options):
    data = study(subjects, seed)
    data.loc[3, "y"] += outlier
    data["u"] = np.random.RandomState(seed).standard_normal(len(data))
    formula = f"y ~ g + t + x + ({term} | id)"
    options |= {"re_family": effects, "error_family": errors, "time": "t"}
    return smskew.mixedlm(formula, data, **options)


def height(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(cov_type="observed").llf


def assert_needed(monkeypatch, owner, source, model, llf, loss):
    """``llf`` is the best peak, which the other sources miss by ``loss``."""
    assert height(model) > llf - loss / 4
    monkeypatch.setattr(owner, source, lambda *_: [])
    assert height(model) < llf - loss / 2


CLOSED_FORM = {
    "_same_moments": ((400, 95900, "t + x"), -2937.1079, 0.0014),
    "_sharp_edges": ((16, 1588), -158.8272, 0.3),
    "_subsets": ((8, 7213, "t", "t"), -33.5652, 0.87),
    "_other_mixtures": ((24, 7050, "1", f"skew-{CN}"), -165.9638, 0.07),
    "_more_directions": ((30, 41264, "t + x + u"), -224.2877, 0.11),
    "_off_the_ridge": ((130, 6857, "1", CN), -754.3606, 0.7),
    "_normal_tail_peak": ((8, 7652, "1", "skew-t"), -37.5258, 0.2),
}
INTEGRATED = {
    "_usual_tails": ((12, 28206, "1", "normal", "t", 30), -85.8054, 3.8),
    "_normal_fit": ((12, 1023, "t", "normal", "t", 30), -136.1854, 4.3),
    "_one_far_subject": ((40, 1057, "1", "t", "normal", 30), -276.475, 12),
    "_same_moments": ((40, 5058, "t", SN, "t"), -266.0674, 1.8),
    "_sharp_edges": ((16, 3273, "1", SN, "t"), -123.9576, 0.64),
    "_nearest_peaks": ((8, 2586, "t", SN, "t"), -68.6107, 0.1),
    "_opposite_errors": ((16, 4378, "1", SN, SN), -82.6973, 0.12),
    "_other_mixtures": ((12, 2103, "1", "normal", CN), -94.1743, 3e-4),
}


@pytest.mark.parametrize("source", CLOSED_FORM)
def test_closed_form(monkeypatch, source):
    case, *peak = CLOSED_FORM[source]
    owner = ClosedFormStarts if hasattr(ClosedFormStarts, source) else SkewedStarts
    assert_needed(monkeypatch, owner, source, model(*case), *peak)


@pytest.mark.thorough
@pytest.mark.parametrize("source", INTEGRATED)
def test_integrated(monkeypatch, source):
    case, *peak = INTEGRATED[source]
    assert_needed(monkeypatch, IntegratedStarts, source, model(*case), *peak)


def test_the_other_side_of_zero_skewness(monkeypatch):
    case = model(40, 4849, "1", "normal", SN)
    assert_needed(monkeypatch, Secant, "_across_zero", case, -176.8144, 4.7e-4)


def test_the_peaks_of_a_simpler_correlation(monkeypatch):
    case = model(6, 78388, "t", "normal", correlation=smskew.AR(2))
    source = "_simpler_correlation_peaks"
    assert_needed(monkeypatch, ClosedFormStarts, source, case, -19.1651, 14)


def test_a_degenerate_peak_of_a_simpler_correlation_is_passed_over():
    assert np.isfinite(height(model(8, 2, "t", "t", correlation=smskew.AR(2))))


def test_single_effects(monkeypatch):
    rng, data = np.random.default_rng(26458), trial(26458, 28)
    data["y"] = 4 * rng.exponential(size=40)[data.id] + rng.normal(size=len(data))
    case = smskew.mixedlm("y ~ arm * t + (t | id)", data, re_family="skew-t")
    assert_needed(monkeypatch, SkewedStarts, "_single_effects", case, -244.55, 0.3)
