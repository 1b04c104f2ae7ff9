"""The density with up to two skewing variables, and a weight on one part.

Given the weights, ``V = ZΓZ'/u_b + I/u_e``. With ``P = V⁻¹`` and the skewing variables'
loadings ``B`` on ``e``, it is (Arellano-Valle, Bolfarine and Lachos, 2005)

    f(e) = 2^s · φ(e; V) · Φ_s(B'Pe; I − B'PB).

On the axes of ``ZΓZ'``, ``V`` is diagonal for every weight, which makes the integral
over the weight cheap. If ``ψ`` and ``Λ`` are the gradient and Hessian of ``log Φ_s``,
and ``ρ = P(e − Bψ)``, then ``log f`` has the derivatives

    −ρ in e,    (ρρ' − P + PBΛB'P)/2 in V,    ρψ' − PBΛ in B,

and those of the integral are their averages over the weight given ``e``.
"""

import numpy as np

from smskew.families import Tail
from smskew.likelihood.integrated.subjects import Integral, Want, Whitened
from smskew.numerics.arrays import (
    Array,
    Indices,
    apply,
    apply_transposed,
    dot,
    gram,
    symmetric_eigen,
)
from smskew.numerics.orthant import log_orthant
from smskew.numerics.special import LOG_2, LOG_2PI

#: The nodes end where a bound on the log integrand is this far below its peak.
_DEPTH = 24.0
#: The lowest log weight that a node may have.
_LOWEST = -300.0
#: No further nodes are added once a subject has this many.
_MOST_NODES = 1 << 17
#: The nodes in the first round, for a tail that has no fixed number of them.
_FIRST_NODES = 32


def _orthonormal(z: Array) -> Array:
    """Return an orthonormal basis of each subject's columns ``z``, (n, q, M).

    A column that adds nothing to the span gives a column of zeros.
    """
    basis = np.zeros_like(z)
    for j in range(z.shape[1]):
        rest = z[:, j]
        for _ in range(2 if j else 0):
            rest = rest - apply(basis, apply_transposed(basis, rest))
        length = np.sqrt(dot(rest, rest))
        new = length > 1e-12 * np.sqrt(dot(z[:, j], z[:, j]))
        basis[:, j] = rest * (new / np.where(new, length, 1.0))
    return basis


def _product(left: Array, right: Array) -> Array:
    """Return the products of two stacks of matrices on their first two axes."""
    return np.einsum("ab...,bc...->ac...", left, right)


def _sandwich(outside: Array, inside: Array) -> Array:
    """Return ``outside·inside·outside'`` for matrices on the first two axes."""
    return _product(_product(outside, inside), outside.swapaxes(0, 1))


class OverWeight:
    """Subjects' densities, integrated over the latent mixing weight u that gives either
    their errors or their random effects a heavy tail.
    """

    def __init__(
        self, subjects: Whitened, tail: Tail, on_errors: bool, skewed_errors: bool
    ) -> None:
        self.subjects = subjects
        self.tail = tail
        self.on_errors = on_errors
        basis = _orthonormal(subjects.z)
        spanned = _product(gram(basis, subjects.z), subjects.root)
        variances, axes = symmetric_eigen(_product(spanned, spanned.swapaxes(0, 1)))
        self.variances = np.maximum(variances, 0)  # (q, M)
        self.basis = _product(basis, axes)  # (n, q, M)
        self.z = gram(self.basis, subjects.z)  # (q, q, M)
        self.along = apply_transposed(self.basis, subjects.residual)
        self.within = subjects.residual - apply(self.basis, self.along)
        self.n = subjects.observed.sum(axis=0)
        self.squares = dot(self.within, self.within)

        self.effect_loadings = subjects.loadings
        of_errors = (subjects.direction * subjects.loading)[:, None][
            :, : int(skewed_errors)
        ]
        error_loadings = np.concatenate(
            [0 * _product(subjects.z, self.effect_loadings), of_errors], 1
        )
        self.skew = gram(self.basis, error_loadings)  # B on the axes, (q, s, M)
        self.skew_within = error_loadings - _product(self.basis, self.skew)
        self.s_b = subjects.truncation.shape[1]
        self.skew[:, : self.s_b] = _product(self.z, self.effect_loadings)
        self.aligned = apply_transposed(self.skew_within, self.within)
        self.free = np.eye(error_loadings.shape[1])[..., None] - gram(
            *[self.skew_within] * 2
        )

    def run(self, want: Want, negligible: Array | float) -> Integral:
        """Return each subject's log density, by quadrature over the latent mixing
        weight that makes its errors or its random effects heavy-tailed.

        ``want`` asks for the value alone, or also for its gradients, or for the random
        effects' posterior moments. A log density far below ``negligible`` may come out
        too low.
        """
        diverges = self._diverges()
        tilt = ~diverges if want is Want.MOMENTS else np.zeros_like(diverges)
        value, means = self._integrate(want, tilt, negligible)
        value += self.skew.shape[1] * LOG_2 - self.n * LOG_2PI / 2
        if want is Want.GRADIENT:
            return self._gradient(value, *means)
        if want is Want.MOMENTS:
            return self._moments(value, diverges, *means)
        return Integral(value)

    @property
    def _seen(self) -> Array:
        """The number of dimensions in which each subject's data inform its mixing
        weight.

        It is the number of rows if the errors are heavy-tailed, and the rank of
        ``ZΓZ'`` if the random effects are.
        """
        largest = self.variances.max(axis=0)
        return self.n if self.on_errors else (self.variances > 1e-13 * largest).sum(0)

    def _diverges(self) -> Array:
        """Return whether the posterior mean of 1/u is infinite for each subject, where
        u is the latent mixing weight. Posterior variances may then not exist.
        """
        values = list(self.subjects.values)
        kernel = self.tail.log_kernel(self._seen - 2.0, 0.0 * self.n, None, values)
        return np.isinf(kernel)

    def _integrate(
        self, want: Want, tilt: Array, negligible: Array | float
    ) -> tuple[Array, list[Array]]:
        """Integrate over each subject's latent mixing weight u, and return the log
        integral and the posterior means of the terms for the gradients or moments in
        ``want``.

        Quadrature nodes are added at ever smaller u, for the subjects that still need
        them. Where ``tilt`` is true, they go on until the mean of ``1/u`` has converged
        too. A log density far below ``negligible`` may come out too low.
        """
        count = len(self.n)
        active = np.arange(count)
        top = np.full(count, -1e300)
        total = np.zeros(count)
        least = negligible + self.n * LOG_2PI / 2
        sums: list[Array] = []
        start = 0
        size = self.tail.n_nodes or _FIRST_NODES
        n = self.n
        m = self.squares
        if not self.on_errors:
            n = np.full(count, sum(self.skew.shape[:2]))
            m = np.zeros(count)
        while len(active) and start < _MOST_NODES:
            place = np.arange(start, start + size)
            values = self.subjects.values
            log_u, mass = self.tail.weight_nodes(
                n[active], m[active], list(values[:, active]), place[:, None]
            )
            log_u = np.maximum(log_u, _LOWEST)
            bound, remainder, statistics = self._at_nodes(active, log_u, want)
            bound = bound + mass
            higher = np.maximum(top[active], (bound + remainder).max(axis=0))
            old = np.exp(top[active] - higher)
            new = np.exp(bound + remainder - higher)
            top[active] = higher
            total[active] = total[active] * old + new.sum(axis=0)
            sums = sums or [np.zeros((*s.shape[:-2], count)) for s in statistics]
            for running, statistic in zip(sums, statistics, strict=True):
                statistic = np.einsum(
                    "...km,km->...m",
                    np.broadcast_to(statistic, (*statistic.shape[:-2], *new.shape)),
                    new,
                )
                running[..., active] = running[..., active] * old + statistic
            if self.tail.n_nodes:
                break
            bound = bound[-2:] - tilt[active] * log_u[-2:]
            going = (bound[1] > np.maximum(higher, least[active]) - _DEPTH) | (
                bound[1] > bound[0]
            )
            active = active[going & (log_u[-1] > _LOWEST)]
            start += size
            size = max(start // 2, 1)
        return top + np.log(total), [running / total for running in sums]

    def _at_nodes(
        self, i: Indices, log_u: Array, want: Want
    ) -> tuple[Array, Array, list[Array]]:
        """Return the log density of the subjects ``i`` given their latent mixing weight
        u, at the quadrature nodes ``log_u``, less a constant.

        It comes as two terms to add: a log-concave upper bound, which tells when to
        stop adding nodes, and the remainder. The third value lists the statistics whose
        posterior means give the gradients or moments that ``want`` asks for.
        """
        u = np.exp(log_u)
        one = np.ones((1, 1))
        u_e, spread = (u, one) if self.on_errors else (one, 1 / np.sqrt(u))
        variances, along, skew, aligned, free = (
            a.take(i, axis=-1)[..., None, :]
            for a in (self.variances, self.along, self.skew, self.aligned, self.free)
        )
        p = 1 / (variances * spread**2 + 1 / u_e)  # (q, K, M)
        bound = (np.log(p).sum(axis=0) - u_e * self.squares[i]) / 2
        if self.on_errors:
            bound += (self.n[i] - len(p)) / 2 * log_u
        skew = skew * spread
        pulled = skew * p[:, None]  # PB, (q, s, K, M)
        log_cdf, psi, bend = log_orthant(
            (pulled * along[:, None]).sum(axis=0) + aligned,
            free - _product(pulled.swapaxes(0, 1), skew),
            0 if want is Want.VALUE else 2,
        )
        remainder = log_cdf - (p * along**2).sum(axis=0) / 2
        if want is Want.VALUE:
            return bound, remainder, []
        rho = p * along - (pulled * psi).sum(axis=1)
        bent = _product(pulled, bend)
        precision = p * np.eye(len(p))[..., None, None]
        if want is Want.GRADIENT:
            square = (
                rho[:, None] * rho - precision + _product(bent, pulled.swapaxes(0, 1))
            )
            by_skew = (rho[:, None] * psi - bent) * spread
            means = [u_e, rho, square * spread**2, by_skew, psi, bend]
            values = self.subjects.values
            if self.tail.has_weight_score(values):
                means.append(self.tail.weight_score(log_u, list(values[:, i])))
            return bound, remainder, means
        root, z, effect_loadings = (
            a.take(i, axis=-1)[..., None, :]
            for a in (self.subjects.root, self.z, self.effect_loadings)
        )
        prior = _product(root, root.swapaxes(0, 1)) * spread**2
        gain = _product(prior, z.swapaxes(0, 1))
        loadings = -_product(gain, pulled)
        loadings[:, : self.s_b] += effect_loadings * spread
        mean = (gain * (p * along)).sum(axis=1) + (loadings * psi).sum(axis=1)
        square = prior - _sandwich(gain, precision) + _sandwich(loadings, bend)
        return bound, remainder, [mean, square + mean[:, None] * mean, u, 1 / u_e]

    def _gradient(self, value: Array, *means: Array) -> Integral:
        """Assemble each subject's log density ``value`` with its derivatives in the
        residuals, the effects' dispersion, the skewnesses and the tail parameter.

        ``means`` holds the terms of those derivatives, already averaged over the
        posterior of the latent mixing weight.
        """
        u_e, rho, square, by_skew, psi, bend, *by_tail = means
        within = u_e * self.within - apply(self.skew_within, psi)
        by_error = np.zeros_like(value)
        if len(psi) > self.s_b:  # Then there is no weight to average over.
            by_loading = apply(self.basis, by_skew[:, -1]) + within * psi[-1]
            by_loading -= self.skew_within[:, -1] * bend[-1, -1]
            by_error = dot(by_loading, self.subjects.direction)
        back = self.z.swapaxes(0, 1)
        return Integral(
            value,
            -apply(self.basis, rho) - within,
            _sandwich(back, square) / 2,
            _product(back, by_skew[:, : self.s_b]),
            by_error,
            *by_tail,
        )

    def _moments(self, value: Array, diverges: Array, *means: Array) -> Integral:
        """Assemble each subject's log density ``value`` with the posterior moments of
        its random effects b and its latent mixing weight u.

        ``means`` holds the posterior means of b, bb', u and the errors' 1/u.
        ``diverges`` marks the subjects whose ``E(1/u)`` is infinite. A subject whose
        data say nothing of u gets the prior's moments.
        """
        mean, square, weight, inflation = means
        covariance = square - mean[:, None] * mean
        values = list(self.subjects.values)
        unseen = self._seen == 0
        prior = self.tail.prior_moment(-1.0, values)
        if self.on_errors:
            inflation = np.where(diverges, np.inf, np.where(unseen, prior, inflation))
        else:
            root = self.subjects.root
            total = self.effect_loadings.sum(axis=1)
            shift = np.where(total == 0, 0.0, total * self.tail.skew_mean(values))
            prior_covariance = (
                prior * _product(root, root.swapaxes(0, 1)) - shift[:, None] * shift
            )
            mean = np.where(unseen, shift, mean)
            covariance = np.where(unseen & ~diverges, prior_covariance, covariance)
            sizes = (root**2).sum(axis=0)
            rank = (sizes > 1e-13 * sizes.max(axis=0)).sum(axis=0)
            covariance = np.where(diverges & (self._seen < rank), np.inf, covariance)
        return Integral(
            value, mean=mean, covariance=covariance, weight=weight, inflation=inflation
        )
