"""Unlike families of effects and errors by brute force, for one subject.

In ``y = Xβ + Zb + ε`` each of ``b`` and ``ε`` is a part of the form

    shift + (A T + N(0, S − AA')) / √u,

with independent half-normals ``T`` and a weight ``u`` of its own. At most one of
the weights is random. Everything is averaged by adaptive quadrature, in one of
two ways:

- With at most two half-normals: over ``u`` and ``T``, given which all is normal.
- With more, which needs Sahu errors, normal tails and q ≤ 2: over ``b``, given
  which the errors are independent univariate skew-normals.

No closed form for the density of ``y`` is used, and no code of the package. A
singular ``S − AA'`` is widened by a negligible amount, so an impossible ``y`` has
a hugely negative log-likelihood, not −inf. Likewise a moment that does not exist
comes out as a meaningless large number.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

_LOG_ROOT_2PI = np.log(2 * np.pi) / 2
_HALF_MEAN = np.sqrt(2 / np.pi)
_ROUNDING = 1e-13  # a relative variance that stands for zero
_EDGE = 1e-15  # a relative sd that makes Φ a step

# Quadrature
#
# Many integrals are taken at once. An integrand maps points ``x`` (p,) and the
# integral ``owner`` (p,) of each to a log density (p,) and some values (p, m). The
# result is each integral's log mass and mean values, so integrals nest.

_TOLERANCE = 1e-9
_NEGLIGIBLE = 40.0  # how far below its peak a log density is cut off


def _clenshaw_curtis(order):
    """Return a rule on [0, 1]. It samples the ends, so no step can hide there."""
    degree = np.arange(order + 1)
    angles = np.pi * degree / order
    integrals = np.zeros(order + 1)
    integrals[::2] = 1 / (1 - degree[::2] ** 2)
    weights = np.linalg.solve(np.cos(np.outer(degree, angles)), integrals)
    return (1 - np.cos(angles)) / 2, weights


_NODES, _FINE = _clenshaw_curtis(32)
_ERROR = _FINE.copy()
_ERROR[::2] -= _clenshaw_curtis(16)[1]
_GAUSS_NODES, _GAUSS_WEIGHTS = special.roots_sh_legendre(48)


def _on_grid(function, start, stop, owner, fractions):
    """Return the points at the given fractions of each interval, and the function."""
    x = start[:, None] + (stop - start)[:, None] * fractions
    log, values = function(x.ravel(), np.repeat(owner, len(fractions)))
    return x, log.reshape(x.shape), values.reshape(*x.shape, values.shape[1])


def _integrate(function, edges):
    """Integrate from panels with ``edges`` (count, panels + 1), halving as needed."""
    count = len(edges)
    start, stop = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    owner = np.repeat(np.arange(count), edges.shape[1] - 1)
    peak, total = np.full(count, -1e300), 0.0

    def by_owner(rows):
        return np.stack([np.bincount(owner, row, count) for row in rows.T], axis=1)

    for halvings in range(45):
        _, log, values = _on_grid(function, start, stop, owner, _NODES)
        earlier = peak.copy()
        np.maximum.at(peak, owner, log.max(axis=1))
        total = total * np.exp(earlier - peak)[:, None]
        width = np.maximum(stop - start, 1e-200)
        density = (np.exp(log - peak[owner, None]) * width[:, None])[..., None]
        terms = np.concatenate([density, density * values], axis=2)
        area, error = _FINE @ terms, np.abs(_ERROR @ terms)
        size = np.abs(total) + by_owner(np.abs(area))
        tolerance = _TOLERANCE + 1e-14 * np.abs(peak)[:, None]
        split = (error > (tolerance * np.maximum(size, size[:, :1]))[owner]).any(1)
        # Only rounding noise is rough everywhere, and halving does not cure it.
        split &= (np.bincount(owner, split, count)[owner] <= 64) & (halvings < 44)
        total = total + by_owner(np.where(split[:, None], 0.0, area))
        if not split.any():
            break
        start, stop, owner = start[split], stop[split], np.tile(owner[split], 2)
        middle = (start + stop) / 2
        start, stop = np.r_[start, middle], np.r_[middle, stop]
    mass = np.maximum(total[:, :1], 1e-300)
    return peak + np.log(mass[:, 0]), total[:, 1:] / mass


def _support(log_density, lower, upper):
    """Narrow ranges to where a log-concave density matters, up to any hard edge."""
    lower, upper, cutoff = lower.copy(), upper.copy(), np.empty(len(lower))
    inside = np.empty((2, len(lower)))
    fractions = np.linspace(0, 1, 9)
    live = np.arange(len(lower))
    for _ in range(40):
        x, log, _ = _on_grid(log_density, lower[live], upper[live], live, fractions)
        peak, rows = log.max(axis=1), np.arange(len(live))
        cutoff[live] = peak - _NEGLIGIBLE - 1e-9 * np.abs(peak)
        matters = log >= cutoff[live, None]
        first, last = matters.argmax(axis=1), 8 - matters[:, ::-1].argmax(axis=1)
        inside[:, live] = x[rows, first], x[rows, last]
        lower[live] = x[rows, np.maximum(first - 1, 0)]
        upper[live] = x[rows, np.minimum(last + 1, 8)]
        live = live[last - first < 3]
        if not live.size:
            break

    inside, outside = inside.ravel(), np.r_[lower, upper]
    live = np.flatnonzero(inside != outside)
    for _ in range(13):
        if not live.size:
            break
        owner, rows = live % len(lower), np.arange(len(live))
        x, log, _ = _on_grid(log_density, inside[live], outside[live], owner, fractions)
        last = (log[:, 1:8] >= cutoff[owner, None]).sum(axis=1)
        inside[live], outside[live] = x[rows, last], x[rows, last + 1]
        live = live[log[rows, last] > cutoff[owner] + 8]
    return inside.reshape(2, -1)


def _integrate_peak(function, log_density, lower, upper, panels=4):
    """Integrate a log-concave density. ``log_density`` is it without the values."""
    lower, upper = _support(log_density, lower, upper)
    return _integrate(function, np.linspace(lower, upper, panels + 1, axis=1))


def _nothing(points):
    return np.empty((len(points), 0))


def _normal_beyond(threshold, mode, log_factor):
    """Return log ∫ φ(v) factor(v) dv over v > threshold, for a gentle factor.

    ``mode`` is near that of the untruncated integrand. The factor is given ``v``
    and its distance from the threshold.
    """
    start = np.maximum(threshold, mode - 7.5)
    excess = np.maximum(threshold - mode, 0)
    width = np.maximum(mode - start, 0) + 56 / (np.sqrt(excess**2 + 56) + excess)
    offset = width[:, None] * _GAUSS_NODES
    v = start[:, None] + offset
    log = log_factor(v, (start - threshold)[:, None] + offset) - v**2 / 2
    peak = log.max(axis=1)
    area = np.exp(log - peak[:, None]) @ _GAUSS_WEIGHTS * width
    return peak + np.log(area) - _LOG_ROOT_2PI


def _log_all_positive(mean, cov):
    """Return log P(N(mean, cov) > 0) for ``mean`` (p, k), k ≤ 2 and cov ≤ I.

    Two correlated normals are ``aU ± cV``. The one of ``U`` and ``V`` with the
    smaller loading is integrated numerically, so the integrand is never steep.
    """
    varies = np.diag(cov) > _ROUNDING
    sd = np.sqrt(np.where(varies, np.diag(cov), _EDGE**2))
    limits = mean / sd
    if len(cov) < 2 or not varies.all() or cov[0, 1] == 0:
        return special.log_ndtr(limits).sum(axis=1)
    rho = cov[0, 1] / sd.prod()
    singular = np.linalg.eigvalsh(cov)[0] < _ROUNDING
    small = _EDGE if singular else np.sqrt((1 - abs(rho)) / 2)
    large = np.sqrt(1 - small**2)
    low, high = limits.min(axis=1), limits.max(axis=1)

    def wedge(h, k):
        return _normal_beyond(
            (h - k) / (2 * small),
            small * np.minimum(h, 0),
            lambda v, _: special.log_ndtr((h[:, None] - small * v) / large),
        )

    def between(top, gap):
        log_top = special.log_ndtr(top)
        share = -np.expm1(np.minimum(special.log_ndtr(top - gap) - log_top, -1e-300))
        return log_top + np.log(share)

    if rho > 0 and singular:
        return special.log_ndtr(low)
    if rho > 0:
        return np.logaddexp(wedge(low, high), wedge(high, low))
    gap = low + high
    if singular:
        return between(low, gap) - (np.minimum(gap, 0) / _EDGE) ** 2
    return _normal_beyond(
        -gap / (2 * small),
        -small * np.minimum(low, 0),
        lambda v, beyond: between(
            (low[:, None] + small * v) / large, 2 * small * beyond / large
        ),
    )


def _factor(matrix, size):
    """Return F with FF' = matrix, less its null columns; ``size`` sets the units."""
    units = np.sqrt(np.where(size > 0, size, 1.0))
    values, vectors = np.linalg.eigh(matrix / np.outer(units, units))
    if values.min(initial=0) < -1e-9:
        raise ValueError("The skewness exceeds the dispersion: S − AA' is indefinite.")
    keep = values > _ROUNDING
    return (units[:, None] * vectors[:, keep] * np.sqrt(values[keep]))[:, ::-1]


# The model

# The density of log u may have two modes, so no range is ruled out beforehand.
_LOG_U_EDGES = np.r_[-200:-40:20, -40:-16:4, -16:9:2].astype(float)


@dataclass(frozen=True)
class Part:
    """The family of the effects, or of the errors."""

    skew: str | None = None  # None, "azzalini" or "sahu"
    delta: np.ndarray | float = 0.0  # (q,) for the effects, a number for the errors
    tail: str = "normal"  # or "t", "slash", "contaminated-normal"
    values: tuple[float, ...] = ()  # (nu,) or (nu, gamma)

    def __post_init__(self):
        if self.skew not in (None, "azzalini", "sahu"):
            raise ValueError(f"Unknown skew {self.skew!r}.")
        counts = {"normal": 0, "t": 1, "slash": 1, "contaminated-normal": 2}
        if counts.get(self.tail) != len(self.values):
            raise ValueError(f"No tail {self.tail!r} with values {self.values}.")

    def average(self, function):
        """Integrate over ``u`` a function that returns a log density and values."""
        if self.tail == "normal":
            log, values = function(np.ones(1))
            return log[0], values[0]
        nu = self.values[0]
        if self.tail == "contaminated-normal":
            log, values = function(np.array([self.values[1], 1.0]))
            log = log + np.log([nu, 1 - nu])
            return special.logsumexp(log), special.softmax(log) @ values

        def integrand(s, _):
            log, values = function(np.exp(s))
            if self.tail == "slash":
                return log + np.log(nu) + nu * s, values
            half = nu / 2
            prior = half * (np.log(half) + s - np.exp(s)) - special.gammaln(half)
            return log + prior, values

        edges = _LOG_U_EDGES[(_LOG_U_EDGES <= 0) | (self.tail == "t")]
        log, values = _integrate(integrand, edges[None])
        return log[0], values[0]

    def shift(self, loading):
        """Return minus the mean of ``loading @ T / √u``."""
        if not loading.any():
            return np.zeros(len(loading))
        nu = self.values[0] if self.values else np.inf
        if nu <= {"t": 1, "slash": 0.5}.get(self.tail, -1):
            raise ValueError(f"A skewed {self.tail} with nu={nu} has no mean.")
        if self.tail == "t":
            factor = np.sqrt(nu / 2) / special.poch((nu - 1) / 2, 0.5)
        elif self.tail == "slash":
            factor = nu / (nu - 0.5)
        else:
            factor = self.average(lambda u: (0 * u, u[:, None] ** -0.5))[1][0]
        return -_HALF_MEAN * factor * loading.sum(axis=1)


@dataclass(frozen=True)
class _Nodes:
    """At each of p nodes, ``b`` is ``mean + root @ N(0, I)``."""

    mean: np.ndarray  # (p, q)
    root: np.ndarray  # (p, q, r)
    u_effects: np.ndarray  # (p,)
    u_errors: np.ndarray  # (p,)


class Subject:
    """What follows from a subject's ``residual = y − Xβ``, which may be empty.

    ``z`` is (n, q), ``dispersion`` is D and ``correlation`` is C.
    """

    def __init__(
        self, residual, z, dispersion, scale, effects, errors, center, correlation=None
    ):
        self.residual = np.asarray(residual, float)
        self.dispersion = np.atleast_2d(np.asarray(dispersion, float))
        n, q = len(self.residual), len(self.dispersion)
        self.z = np.asarray(z, float).reshape(n, q)
        self.scale, self.effects, self.errors = scale, effects, errors
        self.correlation = np.eye(n) if correlation is None else np.array(correlation)
        self._heavy = effects if effects.tail != "normal" else errors
        if effects.tail != "normal" and errors.tail != "normal":
            raise ValueError("At most one part may have a heavy tail.")
        if errors.skew and self._heavy.tail != "normal":
            raise ValueError("Skewed errors need normal tails.")
        if errors.skew == "sahu" and not np.allclose(self.correlation, np.eye(n)):
            raise ValueError("Sahu errors must be uncorrelated.")
        if errors.skew and errors.delta**2 > scale * (1 + 1e-9):
            raise ValueError("The errors' delta² exceeds their scale.")

        self._a_effects, self._a_errors = self._loadings()
        self._shift = effects.shift(self._a_effects) if center else np.zeros(q)
        self._error_shift = errors.shift(self._a_errors) if center else np.zeros(n)
        self._center = center
        self._rest = self.residual - self.z @ self._shift - self._error_shift
        self._root = _factor(
            self.dispersion - self._a_effects @ self._a_effects.T,
            np.diag(self.dispersion),
        )
        if self._a_effects.shape[1] + self._a_errors.shape[1] <= 2:
            self._average = self._over_half_normals
        elif errors.skew == "sahu" and q <= 2:
            self._average = self._over_effects
        else:
            raise ValueError("Over two half-normals need Sahu errors and q ≤ 2.")

    def _loadings(self):
        """Return A for the effects (q, k) and for the errors (n, k)."""
        n, q = self.z.shape
        effects, errors = np.empty((q, 0)), np.empty((n, 0))
        if self.effects.skew:
            delta = np.asarray(self.effects.delta, float).reshape(q)
            effects = np.diag(delta) if self.effects.skew == "sahu" else delta[:, None]
        d = self.errors.delta
        if self.errors.skew == "sahu":
            errors = d * np.eye(n)
        elif self.errors.skew and n:
            values, vectors = np.linalg.eigh(self.correlation)
            column = (vectors * np.sqrt(values)) @ vectors.T @ np.ones((n, 1))
            # λ/√(1 + nλ²), in a form that allows d² = scale.
            errors = np.sqrt(self.scale / (self.scale + (n - 1) * d**2)) * d * column
        return effects, errors

    def loglike(self):
        """Return log f(y)."""
        return self._average(lambda nodes: _nothing(nodes.mean))[0]

    def weight(self):
        """Return E(u | y) for the part with the heavy tail."""
        return self._average(lambda at: (at.u_effects * at.u_errors)[:, None])[1][0]

    def effects_moments(self):
        """Return the mean (q,) and covariance (q, q) of ``b`` given ``y``."""
        q = len(self.dispersion)

        def powers(at):
            both = np.concatenate([at.mean[..., None], at.root], axis=2)
            return np.c_[at.mean, (both @ both.swapaxes(1, 2)).reshape(-1, q * q)]

        moments = self._average(powers)[1]
        mean = moments[:q]
        return mean, moments[q:].reshape(q, q) - np.outer(mean, mean)

    def forecast_cdf(self, value_minus_x_beta, z_new, links=None):
        """Return P(future y − x'β ≤ value | y).

        ``links`` (n,) are the correlations of the future error with the subject's.
        """

        def cdf(at):
            location, variance, d = self._future(at, z_new, links)
            variance = np.maximum(variance, _EDGE**2 * self.scale)
            x = (value_minus_x_beta - location) / np.sqrt(variance + d**2)
            skewing = 2 * special.owens_t(x, d / np.sqrt(variance)) if d else 0.0
            return (special.ndtr(x) - skewing)[:, None]

        return self._average(cdf)[1][0]

    def forecast_moments(self, z_new, links=None):
        """Return the mean, less x'β, and the sd of a future response given ``y``."""

        def powers(at):
            location, variance, d = self._future(at, z_new, links)
            mean = location + d * _HALF_MEAN
            return np.c_[mean, mean**2 + variance + d**2 * (1 - _HALF_MEAN**2)]

        mean, square = self._average(powers)[1]
        return mean, np.sqrt(square - mean**2)

    def _future(self, at, z_new, links):
        """Return what makes a future response ``location + dT + N(0, variance)``."""
        links = np.zeros(len(self.z)) if links is None else np.asarray(links, float)
        gain = np.linalg.solve(self.correlation, links)
        # The subject's errors are residual − Zb.
        row = np.ravel(z_new) - gain @ self.z
        location = gain @ self.residual + at.mean @ row
        d = self.errors.delta if self.errors.skew == "sahu" else 0.0
        if d and links.any():
            raise ValueError("Sahu errors must be uncorrelated.")
        fresh = max(self.scale * (1 - gain @ links) - d**2, 0.0)
        variance = ((row @ at.root) ** 2).sum(axis=1) + fresh / at.u_errors
        return location - self._center * d * _HALF_MEAN, variance, d

    # Each of the two routes returns log f(y) and the posterior mean of a probe, a
    # function from _Nodes to values (p, m).

    def _over_half_normals(self, probe):
        """Integrate over ``u`` and ``T``, and over the normals exactly.

        Let ``x`` be the standard normals of ``b``, followed by ``T``. The exponent
        of the joint density of ``x`` and ``y`` is a sum of squares, which QR turns
        into |Rx − c|² and a remainder. This stays accurate for the tiniest ``u``.
        """
        system, log_root = self._whitened()
        n, latent = len(system), system.shape[1] - 1
        normals = self._root.shape[1]
        loading = np.c_[self._root, self._a_effects]
        own = loading.shape[1]

        def given(u):
            one = np.ones_like(u)
            u_effects, u_errors = (u, one) if self._heavy is self.effects else (one, u)
            rows = system * np.sqrt(u_errors)[:, None, None]
            rows[..., :own] /= np.sqrt(u_effects)[:, None, None]
            prior = np.tile(np.diag(np.r_[np.ones(latent), 0]), (len(u), 1, 1))
            r = np.linalg.qr(np.concatenate([rows, prior], axis=1), mode="r")
            r *= np.where(np.einsum("pii->pi", r) < 0, -1, 1)[..., None]
            inverse = np.linalg.inv(r[:, :normals, :normals])
            root = self._root @ inverse / np.sqrt(u_effects)[:, None, None]

            def at_nodes(t, owner):
                free = r[owner, :normals]
                free = free[..., -1:] - free[..., normals:-1] @ t[..., None]
                skewed = t[:, : own - normals] @ self._a_effects.T
                mean = self._shift + (root[owner] @ free)[..., 0]
                mean += skewed / np.sqrt(u_effects[owner, None])
                return probe(
                    _Nodes(mean, root[owner], u_effects[owner], u_errors[owner])
                )

            log, values = _over_orthant(r[:, normals:-1, normals:], at_nodes)
            log += n / 2 * np.log(u_errors) - n * _LOG_ROOT_2PI - log_root
            log -= np.log(np.einsum("pii->pi", r)[:, :normals]).sum(axis=1)
            return log - r[:, -1, -1] ** 2 / 2, values

        return self._heavy.average(given)

    def _whitened(self):
        """Return [loadings of x, residual] whitened, and the log Jacobian lost."""
        values, vectors = np.linalg.eigh(
            self.scale * self.correlation - self._a_errors @ self._a_errors.T
        )
        sd = np.sqrt(np.maximum(values, _ROUNDING * self.scale))
        effects = self.z @ np.c_[self._root, self._a_effects]
        system = (vectors / sd).T @ np.c_[effects, self._a_errors, self._rest]
        if self.effects.tail != "normal" and effects.size:
            # A tiny u would magnify rounding until the effects could explain
            # anything, so make them exactly zero where they cannot reach.
            basis, singular, _ = np.linalg.svd(system[:, :-1])
            system = basis.T @ system
            system[(singular > 1e-12 * singular[0]).sum() :, :-1] = 0
        return system, np.log(sd).sum()

    def _over_effects(self, probe):
        """Integrate over ``b = shift + factor @ x``, where ``x`` has dispersion I."""
        factor = _factor(self.dispersion, np.diag(self.dispersion))
        skew = np.linalg.pinv(factor) @ self._a_effects
        hidden = np.eye(skew.shape[1]) - skew.T @ skew  # of T given x, were T normal
        design, sd, d = self.z @ factor, np.sqrt(self.scale), self.errors.delta
        slack = 1 - d**2 / self.scale
        shape = d / sd / (np.sqrt(slack) if slack > _ROUNDING else _EDGE)
        n, rank = design.shape
        constant = (n + len(hidden)) * np.log(2) - (n + rank) * _LOG_ROOT_2PI
        reach = np.linalg.svd(design, compute_uv=False)
        weakest = reach[reach > 1e-9 * reach.max(initial=0)].min(initial=np.inf)
        bound = 20 + 10 * np.linalg.norm(self._rest) / weakest

        def limits(fixed):
            """Return the next coordinate's range. Half-normal errors confine it."""
            lower, upper = np.full((2, len(fixed)), [[-bound], [bound]])
            if slack > _ROUNDING or fixed.shape[1] < rank - 1:
                return lower, upper, 4
            slope = np.sign(d) * design[:, -1]
            room = np.sign(d) * (self._rest - fixed @ design[:, :-1].T)
            room -= 1e-13 * (sd + np.abs(room))
            low = (room[:, slope < 0] / slope[slope < 0]).max(axis=1, initial=-bound)
            high = (room[:, slope > 0] / slope[slope > 0]).min(axis=1, initial=bound)
            return *np.where(low < high, [low, high], [lower, upper]), 1

        def joint(x, wanted):
            errors = (self._rest - x @ design.T) / sd
            log = (special.log_ndtr(shape * errors) - errors**2 / 2).sum(axis=1)
            log -= (x**2).sum(axis=1) / 2
            possible = log > -1e18
            log[possible] += _log_all_positive(x[possible] @ skew, hidden)
            if not wanted:
                return log, _nothing(x)
            effects, one = self._shift + x @ factor.T, np.ones(len(x))
            return log, probe(_Nodes(effects, np.empty((*effects.shape, 0)), one, one))

        def given(fixed, wanted):
            if fixed.shape[1] == rank:
                return joint(fixed, wanted)
            return _integrate_peak(
                lambda x, owner: given(np.c_[fixed[owner], x], wanted),
                lambda x, owner: given(np.c_[fixed[owner], x], False),
                *limits(fixed),
            )

        log, values = given(np.empty((1, 0)), True)
        return log[0] + constant - n * np.log(sd), values[0]


def _over_orthant(system, probe):
    """Integrate ∏ 2φ(RT − c) over T ≥ 0, for each ``system = [R c]`` (count, k, k+1).

    ``R`` is upper triangular, so the last ``T`` is outermost. Each is measured in
    its own row's units, because it may be known to many digits.
    """
    count, k, _ = system.shape

    def given(later, source, wanted):
        """Integrate over the ``T`` before ``later``, for the systems ``source``."""
        j = k - 1 - later.shape[1]
        if j < 0:
            values = probe(later, source) if wanted else _nothing(later)
            return np.zeros(len(later)), values
        row = system[source, j]
        edge = (row[:, j + 1 : k] * later).sum(axis=1) - row[:, k]  # where T = 0
        base = np.maximum(edge, 0)

        def integrand(x, owner, wanted=wanted):
            t = (x + (base - edge)[owner]) / row[owner, j]
            log, values = given(np.c_[t, later[owner]], source[owner], wanted)
            return log - x * (base[owner] + x / 2), values

        if j == 0:
            upper = 81 / (np.sqrt(base**2 + 81) + base)
            edges = np.linspace(np.maximum(edge - base, -9), upper, 5, axis=1)
            log, values = _integrate(integrand, edges)
        else:
            # Far beyond this, even T = 0 is the better fit.
            upper = 12 + np.linalg.norm(system[source, :, k], axis=1)
            log, values = _integrate_peak(
                integrand, lambda x, i: integrand(x, i, False), edge - base, upper
            )
        return log - base**2 / 2 + np.log(_HALF_MEAN / row[:, j]), values

    return given(np.empty((count, 0)), np.arange(count), True)
