"""The blocks that draw latent variables leave the joint distribution as it is.

Parameters, latent variables and data are drawn from the model's definition, by dense
matrices and no code of the sampler. Running a block given those data must change the
mean of no function of them all (Geweke, 2004).
"""

from dataclasses import replace

import numpy as np
import pytest
from pairings import SAHU, Case, split
from scipy import linalg, stats
from scipy.special import gammaln

import smskew
from smskew import DirichletProcess
from smskew.bayes.coordinates import SamplingCoordinates
from smskew.bayes.gibbs import censored, dirichlet, partition
from smskew.bayes.gibbs import chain as blocks
from smskew.bayes.gibbs.atoms import Subjects
from smskew.bayes.gibbs.outer import NoOuterEffects
from smskew.bayes.gibbs.sahu_chains import SahuErrorsDirichletChain
from smskew.bayes.gibbs.sampler import chain_kind
from smskew.bayes.gibbs.sticks import Process
from smskew.bayes.part_coordinates import PartCoordinates
from smskew.bayes.prior import complete_prior
from smskew.likelihood.latent.blocks import Latents
from smskew.likelihood.latent.effects import Skewing
from smskew.likelihood.latent.errors import ErrorRows
from smskew.numerics.compiled import compiled

ROWS = "independent-t"
#: Of the censored model: a floor, a band and a ceiling.
LIMITS = np.array([[-np.inf, 2.5], [3, 4], [5, np.inf]])
WISHART = stats.invwishart(8, [[5.0, 1.0, 0], [1.0, 4.0, 0], [0, 0, 4.0]])
SCALE, RHO, CONCENTRATION = (
    stats.invgamma(4, scale=2),
    stats.beta(3, 2),
    stats.gamma(3, scale=0.5),
)
TAILS = {
    "normal": {},
    ROWS: {"nu": stats.expon(2.5, 2)},
    "t": {"nu": stats.expon(2.5, 2)},
    "slash": {"nu": stats.gamma(3, 0.8, 0.4)},
    "contaminated-normal": {"nu": stats.beta(2, 4), "gamma": stats.beta(2, 4)},
}
FEW = {"sizes": (4, 3, 2, 1)}
#: A case, and the process whose base its effects are.
MODELS = {
    "Sahu": (Case(SAHU, SAHU, q=3, center=False, **FEW), None),
    "two tails": (Case("skew-t", "slash", serial=True, **FEW), None),
    "two skewed tails": (
        Case("skew-contaminated-normal", "skew-t", center=False, **FEW),
        None,
    ),
    "shared": (Case("skew-t", "skew-t", q=1, serial=True, **FEW), None),
    "t by row": (Case("skew-t", ROWS, **FEW), None),
    "censored": (Case("skew-t", "t", q=1, serial=True, **FEW), None),
    "sticks": (Case(SAHU, SAHU, q=1, **FEW), {"truncation": 30}),
    "few sticks": (Case("normal", "t", serial=True, **FEW), {"truncation": 3}),
    "urn": (Case(SAHU, "slash", **FEW), {"sampler": "polya-urn"}),
    "urn, Sahu": (Case("normal", SAHU, center=False, **FEW), {"sampler": "polya-urn"}),
}


def weights(tail, values, rng, count):
    if tail in ("t", ROWS):
        return rng.gamma(values[0] / 2, 2 / values[0], count)
    if tail == "slash":
        return rng.beta(values[0], 1, count)
    chance, small = values or (0.0, 1.0)
    return np.where(rng.random(count) < chance, small, 1.0)


def half_normal_mean(tail, values):
    """E(T/√u)."""
    if tail in ("t", ROWS):
        factor = (
            np.exp(gammaln((values[0] - 1) / 2) - gammaln(values[0] / 2))
            * (values[0] / 2) ** 0.5
        )
    elif tail == "slash":
        factor = values[0] / (values[0] - 0.5)
    else:
        chance, small = values or (0.0, 1.0)
        factor = chance / small**0.5 + 1 - chance
    return np.sqrt(2 / np.pi) * factor


class Experiment:
    def __init__(self, name):
        (self.case, process), self.rng = MODELS[name], np.random.default_rng(0)
        self.is_censored = name == "censored"
        case, options = self.case, dict(self.case.options)
        self.process = process and DirichletProcess(
            case.effects, CONCENTRATION, **process
        )
        options["re_family"] = self.process or case.effects
        self.model = smskew.mixedlm(case.formula, case.data, **options)
        self.problem, self.spec = self.model._problem, self.model._problem.spec
        self.tails = split(case.effects)[1], split(case.errors)[1]
        self.shared = self.tails[0] == self.tails[1]
        self.laws = [
            law for t in self.tails[self.shared :] for law in TAILS[t].values()
        ]
        self.wishart = stats.invwishart(WISHART.df, WISHART.scale[: case.q, : case.q])
        priors = smskew.Priors(
            fixed=([3, 0], [1, 0.5]),
            delta=(0.7, 1.0) if self.spec.skewed else None,
            dispersion=(WISHART.df, self.wishart.scale),
            scale=SCALE,
            tail={
                p.name: law
                for p, law in zip(self.spec.tail_parameters, self.laws, strict=True)
            },
            correlation={"rho": RHO} if case.serial else {},
            delta_error=(-0.5, 1.0) if self.spec.error_skew.size else None,
        )
        self.prior = complete_prior(priors, self.problem.layout, np.full(4, 9.0))
        self.coords = PartCoordinates(self.spec, self.prior)
        pilot = np.array([self.draw()[1].x for _ in range(60)])
        self.centre, self.spread = (
            np.median(pilot, axis=0),
            stats.iqr(pilot, axis=0) / 1.35,
        )
        self.kind = chain_kind(self.spec, self.is_censored)
        # References unlike the prior, so that an error in a ratio shows.
        self.moves = {
            name: replace(
                move,
                mean=(self.centre + 0.4 * self.spread)[move.places],
                root=np.diag(0.8 * self.spread[move.places]),
                angle=0.8,
            )
            for name, move in self.kind.schedule(self.coords, self.centre, 4).items()
        }

    def parameters(self):
        rng, case = self.rng, self.case
        delta = rng.normal(0.7, 1.0, case.q) * self.spec.skewed
        loadings = np.diag(delta) if case.effects == SAHU else delta[:, None]
        rest = np.atleast_2d(self.wishart.rvs(random_state=rng))
        skew = rng.normal(-0.5, 1.0) * self.spec.error_skew.size
        given = {
            "fe_params": rng.normal([3, 0], [1, 0.5]),
            "dispersion_re": rest + loadings @ loadings.T,
            "delta_re": delta,
            "scale": SCALE.rvs(random_state=rng) + skew**2,
            "delta_error": skew,
            "tail_params": [law.rvs(random_state=rng) for law in self.laws],
            "corr_params": [RHO.rvs(random_state=rng)] * case.serial,
        }
        return given, loadings, rest

    def partition(self):
        """The concentration, and each subject's stick."""
        concentration = CONCENTRATION.rvs(random_state=self.rng)
        count = 200 if self.process.sampler == "polya-urn" else self.process.truncation
        breaks = np.append(self.rng.beta(1, concentration, count - 1), 1)
        sticks = breaks * np.cumprod(np.append(1, 1 - breaks[:-1]))
        return concentration, self.rng.choice(count, 4, p=sticks)

    def errors(self, rows, given, weight, values):
        """One subject's, with its skewing variables."""
        rng, n, scale, d = self.rng, len(rows), given["scale"], given["delta_error"]
        if self.case.errors == ROWS:
            own = weights(ROWS, values, rng, n)
            return np.sqrt(scale / own) * rng.standard_normal(n), own
        times = rows["t"].to_numpy()
        rho = given["corr_params"][0] if self.case.serial else 0.0
        matrix = scale * rho ** np.abs(times[:, None] - times)
        shape = d / np.sqrt(scale - d**2)
        loadings = (
            linalg.sqrtm(matrix).sum(axis=1)[:, None]
            * shape
            / np.sqrt(1 + n * shape**2)
        )
        loadings = d * np.eye(n) if self.case.errors == SAHU else loadings
        t = np.abs(rng.standard_normal(loadings.shape[1])) / np.sqrt(weight)
        noise = np.linalg.cholesky(
            matrix - loadings @ loadings.T
        ) @ rng.standard_normal(n)
        mean = half_normal_mean(self.tails[1], values) * self.case.center
        return loadings @ (t - mean) + noise / np.sqrt(weight), t

    def draw(self):
        """A panel and the state that made it. Sizes descend, as in a chunk."""
        rng, case, scaling = self.rng, self.case, self.spec.scaling
        given, loadings, rest = self.parameters()
        first = len(TAILS[self.tails[0]])
        values = (
            given["tail_params"][:first],
            given["tail_params"][0 if self.shared else first :],
        )
        weight = weights(self.tails[0], values[0], rng, 4)
        error_weight = (
            weight if self.shared else weights(self.tails[1], values[1], rng, 4)
        )
        error_weight = np.ones(4) if case.errors == ROWS else error_weight
        t = np.abs(rng.standard_normal((loadings.shape[1], 4))) / np.sqrt(weight)
        mean = half_normal_mean(self.tails[0], values[0]) * case.center
        atoms = loadings @ (t - mean) + np.linalg.cholesky(rest) @ rng.standard_normal(
            (case.q, 4)
        ) / np.sqrt(weight)
        labels = np.arange(4)
        if self.process:
            concentration, sticks = self.partition()
            places, labels = np.unique(sticks, return_inverse=True)
        y, skewing = [], np.full((4 if case.errors in (SAHU, ROWS) else 1, 4), 0.8)
        for j, rows in case.data.groupby("id"):
            errors, own = self.errors(rows, given, error_weight[j], values[1])
            skewing[: len(own), j] = own
            fixed = given["fe_params"][0] + given["fe_params"][1] * rows["t"].to_numpy()
            y += list(fixed + case.z(rows) @ atoms[:, labels[j]] + errors)
        panel = self.problem.panel_of(
            replace(self.problem.design.rows, endog=np.array(y))
        )
        point = self.problem.layout.point(self.model.make_params(**given))
        panel, imputed = (
            self.censor(panel, np.array(y)) if self.is_censored else (panel, None)
        )
        atoms, t = (
            np.linalg.solve(scaling.effects, atoms),
            t[: self.spec.effects.n_skewing],
        )
        fields = (
            self.coords.encode(point),
            point.fixed,
            Latents(atoms[:, labels], t, weight, error_weight, [skewing]),
        )
        if not self.process:
            return panel, blocks.State(*fields, imputed=imputed)
        used = slice(len(places))
        return panel, dirichlet.ClusteredState(
            *fields, labels, atoms[:, used], t[:, used], concentration, places
        )

    def censor(self, true, y):
        """The panel as it is recorded, and the true responses that it hides."""
        ends = np.c_[y, y]
        for lower, upper in LIMITS:
            ends[(lower < y) & (y < upper)] = lower, upper
        recorded = np.where(np.isinf(ends[:, 0]), ends[:, 1], ends[:, 0])
        rows = replace(
            self.problem.design.rows, endog=recorded, censoring=ends - recorded[:, None]
        )
        panel = self.problem.panel_of(rows)
        return panel, true.chunks[0].response[panel.chunks[0].censored]

    def features(self, chain):
        """Bounded functions of the parameters, the latent variables and their fit."""
        state, law = chain.state, chain.setting.effects.law
        latents, standard = state.latents, (state.x - self.centre) / self.spread
        errors = chain.rows.errors(state.fixed, latents.effects)[0]
        t = state.skewing[:, state.labels] if self.process else latents.skewing
        white = np.linalg.solve(
            law.root, latents.effects - law.shift[:, None] - law.loadings @ t
        )
        fixed = self.prior.fixed.root @ (state.fixed - self.prior.fixed.mean)
        linear = np.r_[
            standard, fixed, errors.mean(), white.mean(axis=1), t.mean(axis=1) - 1
        ]
        rest = [
            (errors**2 * latents.error_weight).mean(),
            (white**2 * latents.weight).mean() / 2,
        ]
        rest += [np.log(u).mean() for u in (latents.weight, latents.error_weight)]
        if self.case.errors == ROWS:
            own = latents.error_latents[0]
            rest += [np.log(own[0]).mean(), (errors**2 * own).mean()]
        if self.process:
            clusters = state.atoms.shape[1]
            rest += [
                clusters - 2.5,
                np.log(state.concentration),
                state.labels[0] == state.labels[1],
            ]
            rest += [(clusters - 2.5) * np.log(state.concentration)]
            rest += [np.bincount(state.labels).max() - 2.5]
        return np.tanh(np.r_[linear, linear**2 / 2, rest])

    def worst_z(self, block, replicates):
        outer = NoOuterEffects(self.spec, self.prior.fixed)
        changes = []
        for _ in range(replicates):
            panel, state = self.draw()
            chain = self.kind(
                self.coords, panel, self.moves, state, self.rng, False, outer
            )
            before = self.features(chain)
            with np.errstate(all="ignore"):
                for _ in range(7 * (block == "splits")):
                    split_alone(chain)
                for name in BLOCKS[block] * 2:
                    getattr(chain, name)()
            changes.append(self.features(chain) - before)
        changes = np.array(changes)
        moved = changes[:, changes.std(axis=0) > 1e-9]
        assert (np.abs(moved).max(axis=1) > 0).mean() > 0.5
        return np.abs(moved.mean(axis=0) / moved.std(axis=0)).max() * np.sqrt(
            replicates
        )


SPLITS = compiled(partition.try_splits)


def split_alone(chain):
    state = chain.state
    if chain.spec.error_skew.by_row:
        own = state.x[chain.coords.of_errors]
        subjects = chain._skewed_rows().subjects(state.fixed, own)
    else:
        subjects = Subjects.of(*chain.grams().about(state.fixed))
    chain.on_clusters(SPLITS, subjects)


CLUSTERED = "partition", "splits"
#: A block that integrates latent variables out is followed by those that redraw them.
BLOCKS = {
    "effects": ["effects_block"],
    "weights": ["weights_block", "effects_block"],
    "errors": ["errors_block", "weights_block", "effects_block"],
    "partition": ["partition_block"],
    "splits": ["weights_block"],
    "sweep": ["sweep"],
    "responses": ["censored_block"],
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", MODELS)
def test_a_sweep_keeps_the_joint_distribution(name):
    assert Experiment(name).worst_z("sweep", 100) < 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "block"),
    [
        (n, b)
        for n in MODELS
        for b in BLOCKS
        if (MODELS[n][1] or b not in CLUSTERED)
        and (b != "responses" or n == "censored")
    ],
)
def test_each_block_at_length(name, block):
    assert Experiment(name).worst_z(block, 2000) < 4


@pytest.mark.thorough
@pytest.mark.parametrize("error", [1, 2])
def test_splits_and_mergers_alone(error, monkeypatch):
    """Within a sweep, the labels' own block would hide a fault in their odds."""
    true = SPLITS
    monkeypatch.setitem(
        globals(), "SPLITS", lambda *args: true(*args[:-2], error * args[-2], args[-1])
    )
    assert (Experiment("sticks").worst_z("splits", 800) < 4) == (error == 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sticks", "urn, Sahu"])
@pytest.mark.parametrize("error", [1, 3])
def test_the_hamiltonian_move_with_labels_integrated_out(name, error, monkeypatch):
    """Without the partition's rounds, which would hide a fault in its chances."""
    kind, true = SahuErrorsDirichletChain, SahuErrorsDirichletChain._chances

    def chances(chain):
        tilted = true(chain) * np.bincount(chain.state.labels) ** (error - 1)
        return tilted / tilted.sum(axis=1, keepdims=True)

    monkeypatch.setattr(kind, "_rounds", lambda *_: None)
    monkeypatch.setattr(kind, "_chances", chances)
    assert (Experiment(name).worst_z("partition", 3000) < 4) == (error == 1)


@pytest.mark.thorough
@pytest.mark.parametrize("error", [1, 1.5])
def test_the_censored_responses_alone(error, monkeypatch):
    true = censored._CensoredSubjects.one_by_one
    monkeypatch.setattr(
        censored._CensoredSubjects,
        "one_by_one",
        lambda subjects, rng, fixed, law: true(
            subjects, rng, fixed, replace(law, sigma=error * law.sigma)
        ),
    )
    assert (Experiment("censored").worst_z("responses", 600) < 4) == (error == 1)


FAULTS = {
    "the skewing variable's integral": (
        "Sahu",
        (Skewing, "integral"),
        lambda true: lambda *args: 3 * true(*args),
    ),
    "the errors' density": (
        "two tails",
        (ErrorRows, "log_density"),
        lambda true: lambda rows, *args: true(rows, *args) + rows.logdet / 2,
    ),
    "the concentration": (
        "urn",
        (Process, "of"),
        lambda true: lambda process: true(process)._replace(shape=process.gamma[0] + 2),
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("fault", FAULTS)
def test_the_test_sees_a_fault(fault, monkeypatch):
    name, (owner, attribute), broken = FAULTS[fault]
    monkeypatch.setattr(owner, attribute, broken(getattr(owner, attribute)))
    assert Experiment(name).worst_z("sweep", 100) > 4


@pytest.mark.parametrize("name", ["Sahu", "two tails", "two skewed tails", "shared"])
def test_the_marginal_samplers_prior_is_the_stated_one(name):
    """Its density in the coordinates is the priors' product times the Jacobian."""
    experiment = Experiment(name)
    layout, case, coords = (
        experiment.problem.layout,
        experiment.case,
        SamplingCoordinates(experiment.spec, None, experiment.prior),
    )
    gaps = []
    for _ in range(4):
        given, _, rest = experiment.parameters()
        x = coords.encode(layout.point(experiment.model.make_params(**given)))
        steps = 1e-5 * np.eye(len(x))
        up, down = (layout.reading(coords.decode(x + s)) for s in (steps, -steps))
        stated = stats.norm([3, 0], [1, 0.5]).logpdf(given["fe_params"]).sum()
        stated += experiment.wishart.logpdf(rest.squeeze())
        stated += stats.norm(0.7).logpdf(given["delta_re"]).sum()
        stated += SCALE.logpdf(given["scale"] - given["delta_error"] ** 2)
        stated += stats.norm(-0.5).logpdf(given["delta_error"])
        stated += sum(
            map(lambda law, v: law.logpdf(v), experiment.laws, given["tail_params"])
        )
        stated += RHO.logpdf(given["corr_params"]).sum() * case.serial
        gaps.append(coords.log_prior(x) - stated - np.linalg.slogdet(up - down)[1])
    assert np.ptp(gaps) < 1e-5
