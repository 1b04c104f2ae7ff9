"""Each block leaves the joint distribution of parameters and data as it is.

This is Geweke's (2004) test in independent replicates: draw the parameters from the
prior, by code that shares nothing with the sampler's density, and the data from
them. Running a block given those data must change the mean of no function of both.
"""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import smskew
from scenarios import Scenario
from smskew.bayes import blocks
from smskew.bayes.coordinates import ClosedFormCoordinates, Target
from smskew.bayes.prior import complete_prior
from smskew.bayes.proposal import Proposal
from smskew.families import unpack
from smskew.inference.bootstrap import simulated_rows
from smskew.likelihood.forms import forms_at
from smskew.numerics.stencil import Stencil

FEW = {"ann": [0, 1, 2], "bob": [0, 2], "cat": [1], "dan": [0, 1, 2, 3]}
WISHART = stats.invwishart(7, [[4.0, 1.0], [1.0, 3.0]])
SCALARS = {
    "scale": stats.invgamma(4, scale=2),
    "t": {"nu": stats.expon(3, 4)},
    "slash": {"nu": stats.gamma(3, 0.8, 0.7)},
    "contaminated-normal": {"nu": stats.beta(2, 4), "gamma": stats.beta(2, 3)},
    "normal": {},
}
MODELS = {
    "skew-t, AR(1)": Scenario("skew-t", "ar1", attended=FEW),
    "skew-slash, uncentred": Scenario("skew-slash", center=False, attended=FEW),
    "contaminated, blocks": Scenario(
        "skew-contaminated-normal", effects="diagonal", attended=FEW
    ),
    "one lambda, CAR1": Scenario(
        "skew-normal", "car1", skew_terms=("Intercept",), attended=FEW
    ),
    "default priors": Scenario("skew-normal", "ar1", attended=FEW),
}


class Experiment:
    def __init__(self, name):
        self.scenario, self.default = MODELS[name], name == "default priors"
        self.model, self.rng = self.scenario.model(), np.random.default_rng(0)
        self.problem, self.spec = self.model._problem, self.model._problem.spec
        self.free_skew = (
            len(self.spec.effects.sizes) == 1 and not self.scenario.skew_terms
        )
        self.tails = SCALARS[self.spec.tail.name]
        self.serial = {"rho": stats.beta(3, 2)} if "CAR1" in name else {}
        priors = smskew.Priors(
            fixed=([10, 0, 2], [1, 0.5, 2]),
            delta=([0.5, 0], [1, 0.7]) if self.free_skew else None,
            dispersion=(WISHART.df, WISHART.scale),
            scale=SCALARS["scale"],
            tail=self.tails,
            correlation=self.serial,
        )
        prior = complete_prior(
            smskew.Priors() if self.default else priors,
            self.problem.layout,
            np.array([9.0, 1.0]),
        )
        self.coords = ClosedFormCoordinates(self.spec, None, prior)
        # A poor proposal, far from the prior, so that an error in the ratio shows.
        pilot = np.array(
            [self.coords.encode(self.from_the_prior()) for _ in range(100)]
        )
        spread = stats.iqr(pilot, axis=0) / 1.35
        self.proposal = Proposal(
            np.ones(1),
            np.median(pilot, axis=0)[None] + 0.3 * spread,
            np.diag(0.8 * spread)[None],
        )

    def default_pieces(self):
        rng, scaling = self.rng, self.spec.scaling
        mixing = stats.invgamma(0.5).rvs(2, random_state=rng)
        rest = stats.invwishart.rvs(3, np.diag(4 / mixing), random_state=rng)
        fixed = scaling.offset + scaling.spread * scaling.fixed @ rng.normal(0, 10, 3)
        scale = (scaling.spread * rng.standard_t(3)) ** 2
        return (
            fixed,
            scaling.effects @ rest @ scaling.effects.T,
            scaling.effects @ rng.normal(0, 1.5, 2),
            scale,
        )

    def from_the_prior(self):
        rng = self.rng
        fixed, delta = (
            rng.normal([10, 0, 2], [1, 0.5, 2]),
            rng.normal([0.5, 0], [1, 0.7]),
        )
        rest, scale = (
            WISHART.rvs(random_state=rng),
            SCALARS["scale"].rvs(random_state=rng),
        )
        if self.default:
            fixed, rest, delta, scale = self.default_pieces()
        skew = {"delta_re": delta, "dispersion_re": rest + np.outer(delta, delta)}
        if not self.free_skew:
            if len(self.spec.effects.sizes) > 1:
                rest = np.diag(np.diag(WISHART.scale) / rng.chisquare(WISHART.df, 2))
                angle, radius = rng.uniform(0, 2 * np.pi), np.sqrt(rng.random())
                inside = radius * np.array([np.cos(angle), np.sin(angle)])
            else:
                inside = np.array([rng.uniform(-1, 1), 0])
            skew = {
                "skew_re": inside / np.sqrt(1 - inside @ inside),
                "dispersion_re": rest,
            }
        serial = [law.rvs(random_state=rng) for law in self.serial.values()]
        params = self.model.make_params(
            fe_params=fixed,
            scale=scale,
            tail_params=[law.rvs(random_state=rng) for law in self.tails.values()],
            corr_params=serial or rng.uniform(-1, 1, self.spec.covariance.size),
            **skew,
        )
        return self.problem.layout.point(params)

    def apply(self, block, target, x):
        rng = self.rng
        if block == "independence":
            return blocks.independence_block(rng, target, x, self.proposal, 60, 1)[0]
        for _ in range(5 if block == "local" else 2):
            if block == "local":
                x = blocks.local_block(
                    rng, target, x, blocks.local_steps(self.proposal, 3)
                )
            elif block == "skewness":
                x = blocks.skewness_block(rng, target, x)
            else:
                x = blocks.fixed_block(
                    rng, target, x, blocks.latent_block(rng, target, x)
                )
        return x

    def features(self, target, x):
        """Bounded functions of the parameters, and of their fit to the data."""
        point = self.coords.decode(x)
        forms = forms_at(self.spec, target.panel.chunks[0], point)
        standard = (x - self.proposal.means[0]) / np.diag(self.proposal.roots[0])
        fit = np.r_[
            np.log(forms.mahalanobis / [4, 3, 2, 1]).mean(),
            forms.skew_argument.mean() / 3,
        ]
        return np.tanh(np.r_[standard, standard**2 / 2, fit])

    def worst_z(self, block, replicates):
        changes = []
        for seed in range(replicates):
            point = self.from_the_prior()
            target = Target(
                self.problem.likelihood,
                self.coords,
                self.problem.panel_of(simulated_rows(self.problem, point, seed)),
            )
            x = self.coords.encode(point)
            with np.errstate(all="ignore"):
                changes.append(
                    self.features(target, self.apply(block, target, x))
                    - self.features(target, x)
                )
        changes = np.array(changes)
        moved = changes[:, changes.std(axis=0) > 1e-9]
        assert (np.abs(moved).max(axis=1) > 0).mean() > 0.1
        return np.abs(moved.mean(axis=0) / moved.std(axis=0)).max() * np.sqrt(
            replicates
        )


BLOCKS = ["latent and fixed", "local", "skewness", "independence"]
SLOW = pytest.param(3000, marks=pytest.mark.slow)


@pytest.mark.thorough
@pytest.mark.parametrize("replicates", [150, SLOW])
@pytest.mark.parametrize("block", BLOCKS)
@pytest.mark.parametrize("name", [name for name in MODELS if name != "default priors"])
def test_a_block_keeps_the_joint_distribution(name, block, replicates):
    assert Experiment(name).worst_z(block, replicates) < 4


def stein_z(experiment, count=1200):
    """E(f' + f·(log p)') is zero for any f, if p is the density of the draws."""
    x = np.array(
        [experiment.coords.encode(experiment.from_the_prior()) for _ in range(count)]
    )
    stencil = Stencil(x, np.full_like(x, 1e-6))
    slope = stencil.first(experiment.coords.log_prior(stencil.points(cross=False)))
    spread = stats.iqr(x, axis=0)
    z = (x - np.median(x, axis=0)) / spread
    terms = np.c_[slope, slope * np.tanh(z) + (1 - np.tanh(z) ** 2) / spread]
    return np.abs(terms.mean(axis=0) / stats.sem(terms)).max()


@pytest.mark.thorough
@pytest.mark.parametrize("name", MODELS)
def test_the_prior_density_is_that_of_the_draws(name):
    assert stein_z(Experiment(name)) < 4


@pytest.mark.thorough
def test_three_correlated_effects_have_their_prior():
    model = Scenario("normal", effects="three", attended=FEW).model()
    law, rng = stats.invwishart(6, np.eye(3) + 0.5), np.random.default_rng(0)
    priors = smskew.Priors(
        (0, 1), dispersion=(law.df, law.scale), scale=SCALARS["scale"]
    )
    layout = model._problem.layout

    def from_the_prior():
        scale = SCALARS["scale"].rvs(random_state=rng)
        params = model.make_params(
            fe_params=rng.normal(size=3),
            dispersion_re=law.rvs(random_state=rng),
            scale=scale,
        )
        return layout.point(params)

    coordinates = ClosedFormCoordinates(
        layout.spec, None, complete_prior(priors, layout, np.zeros(0))
    )
    assert (
        stein_z(SimpleNamespace(coords=coordinates, from_the_prior=from_the_prior)) < 4
    )


@pytest.mark.thorough
def test_a_missing_jacobian_is_caught(monkeypatch):
    right = ClosedFormCoordinates.log_prior
    monkeypatch.setattr(
        ClosedFormCoordinates, "log_prior", lambda self, x: right(self, x) - x[..., 4]
    )
    assert stein_z(Experiment("skew-t, AR(1)")) > 4


def forget_the_skewing_variable(patch):
    patch.setattr(blocks, "positive_normal", lambda rng, mean: np.zeros_like(mean))


def drop_the_weights(patch):
    right = blocks.complete_quadratic
    patch.setattr(
        blocks,
        "complete_quadratic",
        lambda forms, weight, product: right(forms, weight / 4, product),
    )


def overrate_the_data(patch):
    right = Target.value
    patch.setattr(Target, "value", lambda self, x: 4 * right(self, x))


def tilt_the_skewness(patch):
    right = ClosedFormCoordinates.log_prior
    patch.setattr(
        ClosedFormCoordinates,
        "log_prior",
        lambda self, x: right(self, x) - 2 * x[..., self.direction].sum(axis=-1),
    )


def ignore_the_proposal(patch):
    patch.setattr(Proposal, "log_density", lambda self, x: np.zeros(len(x)))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("fault", "block"),
    [
        (forget_the_skewing_variable, "latent and fixed"),
        (drop_the_weights, "latent and fixed"),
        (overrate_the_data, "local"),
        (tilt_the_skewness, "skewness"),
        (ignore_the_proposal, "independence"),
    ],
)
def test_a_broken_block_is_caught(fault, block, monkeypatch):
    experiment = Experiment("skew-t, AR(1)")
    fault(monkeypatch)
    assert experiment.worst_z(block, 150) > 4


@pytest.mark.parametrize("a", [None, -6.0, 2.0])
@pytest.mark.parametrize("m", [0.05, 5.0, 300.0])
@pytest.mark.parametrize(
    ("family", "values"),
    [
        (smskew.StudentT(), [3.0]),
        (smskew.Slash(), [0.7]),
        (smskew.Slash(), [40.0]),
        (smskew.ContaminatedNormal(), [0.2, 0.3]),
    ],
)
def test_weights_have_their_posterior_moments(family, values, m, a):
    tail, values, n = family.tail, unpack(np.array(values)), np.array([3])
    distance, argument = np.full(20_000, m), None if a is None else np.full(20_000, a)
    draws = tail.sample_posterior(
        np.random.default_rng(0), n, distance, argument, values
    )
    exact = tail.moments(n, distance[:1], None if a is None else argument[:1], values)
    for power, expected in ((1, exact.weight), (2, exact.weight_squared)):
        assert (draws**power).mean() == pytest.approx(
            expected[0], abs=4 * stats.sem(draws**power) + 1e-4 * expected[0]
        )
