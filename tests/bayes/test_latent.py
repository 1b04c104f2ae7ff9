"""The blocks that draw the subjects' latent variables."""

import numpy as np
from pairings import SAHU, Case

import smskew
from smskew.likelihood.latent.blocks import settled


def test_heavy_effects_with_sahu_errors_in_chunks_of_unlike_lengths():
    case = Case("t", SAHU, q=1, sizes=(40,) * 30 + (2,) * 600)
    model = smskew.mixedlm(case.formula, case.data, **case.options)
    problem = model._problem
    assert len(problem.panel.chunks) > 1
    params = model.make_params(
        fe_params=[3, 0],
        dispersion_re=[[1.0]],
        scale=1.0,
        delta_error=0.5,
        tail_params=[5.0],
    )
    points = problem.layout.point(params)[None]
    latents = settled(problem.spec, problem.panel, points, np.random.default_rng(0))
    assert np.isfinite(latents.effects).all()
    assert latents.weight.std() > 0
    assert (latents.error_weight == 1).all()
