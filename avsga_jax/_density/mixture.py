"""Gaussians and their mixtures, as a user gives them for a start or fits them to samples."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from .._ground.backend import AnyArray, cholesky, namespace, quietly
from .._ground.checks import as_floats, check_count, is_traced
from .._ground.tracing import nan_unless
from .._model.coordinates import Coordinates
from .density import Density
from .gaussians import Gaussians
from .stack import Numbers

_CONVERGED = 1e-6  # gain in log-likelihood, per sample and step


class Mixture(Density):
    """The density `Σₖ weights[k] N(means[k], covs[k])`.

    `weights` `(K,)` are scaled to sum to 1. `means` is `(K, N)`, or `(K,)` in one variable. `covs`
    is `(K, N, N)`, or variances: `(K, N)`, one for each component `(K,)`, or one number.
    """

    def __init__(self, weights: Numbers, means: Numbers, covs: Numbers) -> None:
        arrays = as_floats(weights, "weights"), as_floats(means, "means"), as_floats(covs, "covs")
        _check_shapes(*(array.shape for array in arrays))
        gaussians = _checked_traced(*arrays) if is_traced(arrays) else _checked(*arrays)
        super().__init__(gaussians, Coordinates.free(gaussians.means.shape[-1]), None)

    @classmethod
    def from_samples(cls, samples: Numbers, components: int) -> "Mixture":
        """Fit a mixture to samples `(n, N)`, or `(n,)` in one variable, by maximum likelihood.

        The same samples always give the same mixture, whatever their units.
        """
        rows, components = as_floats(samples, "samples"), check_count(components, "components")
        rows = rows[:, None] if rows.ndim == 1 else rows
        _check_samples(rows, components)
        best = fit_mixture(rows, components)
        return cls(best.weights, best.means, best.covs)


def gaussian(mean: Numbers, cov: Numbers) -> Mixture:
    """Return a normal density. `cov` is a variance, a vector of variances or a covariance matrix.

    Give the variance 0 to a variable that is known exactly. Such a start has no joint `pdf`.
    """
    centre, spread = as_floats(mean, "mean"), as_floats(cov, "cov")
    if centre.ndim > 1 or not centre.size:
        raise ValueError(f"mean must be a number or a vector, but has shape {centre.shape}")
    n = centre.size
    if spread.shape not in ((), (n,), (n, n)):
        raise ValueError(
            f"cov has shape {spread.shape}, but mean has length {n}: "
            f"give one variance, {n} of them, or a ({n}, {n}) matrix"
        )
    return Mixture(np.ones(1), centre.reshape(1, n), spread[None])


_COMPLAINTS = (
    "the weight{} is negative or not finite; give weights of 0 or more",
    "the weights are all 0; at least one must be positive",
    "the mean{} is not finite; remove the NaN or inf",
    "the covariance{} is not finite; remove the NaN or inf",
    "the covariance{} is not symmetric; give the whole matrix, not a triangle or a factor",
    "the covariance{} is not positive definite: no variance may be negative, and no variable "
    "a linear function of the others; for a start without spread use av.point",
)


@quietly
def _checked(weights: Float[AnyArray, " K"], means: AnyArray, covs: AnyArray) -> Gaussians:
    """Return the mixture with its Cholesky factors. A bad one is refused, or is NaN if traced."""
    xp, means = namespace(weights, means, covs), means.reshape(len(weights), -1)
    count, n = means.shape
    if covs.ndim < 3:
        variances = xp.broadcast_to(covs.reshape(covs.shape + (1,) * (2 - covs.ndim)), (count, n))
        covs = xp.where(np.eye(n, dtype=bool), variances[..., None], 0)
    known = (covs == 0).all(axis=2)
    known &= ~known.all(axis=1, keepdims=True)  # that would be a point
    covs = covs + known[..., None] * np.eye(n)
    factors = cholesky(xp, covs + (covs.mT - covs) / 2)
    sds = xp.sqrt(xp.abs(covs.diagonal(axis1=1, axis2=2)))
    pivots = factors.diagonal(axis1=1, axis2=2) / sds
    faults = [  # of each component, in the order of the error messages
        ~(xp.isfinite(weights) & (weights >= 0)),
        xp.full(count, weights.sum() == 0),
        ~xp.isfinite(means).all(axis=1),
        ~xp.isfinite(covs).all(axis=(1, 2)),
        # Wide enough for a matrix that was computed in float32.
        (abs(covs - covs.mT) > 1e-5 * sds[:, None] * sds[..., None]).any(axis=(1, 2)),
        ~(pivots**2 > 4 * n * jnp.finfo(jnp.result_type(float)).eps).all(axis=1),
    ]
    # The floor keeps the logarithm of a zero weight, and so every gradient, finite.
    log_weights = xp.log(xp.maximum(weights / weights.sum(), xp.finfo(weights.dtype).tiny))
    factors = factors * ~known[..., None]
    if xp is jnp:
        valid = ~jnp.stack(faults).any()
        return Gaussians(*(nan_unless(leaf, valid) for leaf in (log_weights, means, factors)))
    for complaint, wrong in zip(_COMPLAINTS, faults, strict=True):
        if wrong.any():
            raise ValueError(complaint.format(f" of component {wrong.argmax()}" * (count > 1)))
    return Gaussians(log_weights, means, factors)


_checked_traced = jax.jit(_checked)


def _check_shapes(weights: tuple[int, ...], means: tuple[int, ...], covs: tuple[int, ...]) -> None:
    if len(weights) != 1 or 0 in weights:
        raise ValueError(f"weights must have shape (K,), one for each component, not {weights}")
    (k,) = weights
    if means[:1] != weights or len(means) > 2 or 0 in means:
        raise ValueError(f"means has shape {means}, but there are {k} weights: give ({k}, N)")
    n = means[1] if len(means) == 2 else 1
    if covs not in ((), (k,), (k, n), (k, n, n)):
        raise ValueError(
            f"covs has shape {covs}, but means has shape {means}: "
            f"give matrices ({k}, {n}, {n}), or variances ({k}, {n}) or ({k},)"
        )


def _check_samples(samples: Array, components: int) -> None:
    if samples.ndim != 2 or not samples.shape[1]:
        raise ValueError(f"samples must have shape (n, N) or (n,), not {samples.shape}")
    count, n = samples.shape
    if count < max(components, n + 1):
        raise ValueError(
            f"{count} samples are too few for {components} components in {n} variables; give at "
            f"least {max(components, n + 1)}, one in each row"
        )
    if is_traced(samples):
        return
    values = np.asarray(samples)
    if (wrong := ~np.isfinite(values).all(axis=1)).any():
        raise ValueError(f"row {wrong.argmax()} of samples is not finite; drop such rows")
    spans = np.ptp(values, axis=0)
    if not spans.all() or np.linalg.matrix_rank((values - values[0]) / spans, rtol=1e-7) < n:
        raise ValueError(
            "the samples have no density: a variable is constant, or a linear function of the "
            "others; leave it out, or use av.point for a start without spread"
        )


@partial(jax.jit, static_argnames="components")
def fit_mixture(samples: Float[Array, "n N"], components: int) -> Gaussians:
    """Fit by expectation–maximisation from k-means++ seeds: short trials, then the best in full."""
    centre, scale = samples.mean(axis=0), samples.std(axis=0)
    z = (samples - centre) / scale
    floor = jax.lax.stop_gradient(_rounding_variance(z))
    subset_key, trial_key = jax.random.split(jax.random.key(0))
    trials, trial_samples = 6, 2000
    subset = z if len(z) <= trial_samples else jax.random.choice(subset_key, z, (trial_samples,))

    def trial(key: PRNGKeyArray) -> tuple[Gaussians, Array]:
        seeded = _maximise(subset, _seed(key, subset, components), floor)
        return _improve(seeded, subset, floor, steps=20)

    fits, scores = jax.lax.map(trial, jax.random.split(trial_key, trials))
    # Trials that found the same optimum tie; the margin keeps rounding from choosing among them.
    first_best = jnp.argmax(scores >= scores.max() - _CONVERGED)
    best, _ = _improve(jax.tree.map(lambda leaf: leaf[first_best], fits), z, floor, steps=300)
    return Gaussians(best.log_weights, centre + scale * best.means, scale[:, None] * best.factors)


def _rounding_variance(z: Float[Array, "n N"]) -> Float[Array, " N"]:
    """Counts and rounded readings stand for a bin each; without this, EM puts spikes on them."""
    gaps = jnp.diff(jnp.sort(z, axis=0), axis=0)
    return jnp.min(jnp.where(gaps > 1e-12, gaps, jnp.inf), axis=0) ** 2 / 12


def _seed(key: PRNGKeyArray, z: Float[Array, "n N"], components: int) -> Float[Array, "n K"]:
    """Give each sample to the nearest of K seeds, each drawn far from the ones before it."""

    def draw(nearest: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        distances = jnp.sum((z - jax.random.choice(key, z, p=nearest + 1e-30)) ** 2, axis=1)
        return jnp.minimum(nearest, distances), distances

    farthest = jnp.full(len(z), 4 * jnp.sum(z**2))
    _, distances = jax.lax.scan(draw, farthest, jax.random.split(key, components))
    return jax.nn.one_hot(jnp.argmin(distances, axis=0), components, dtype=z.dtype)


def _improve(
    mixture: Gaussians, z: Float[Array, "n N"], floor: Float[Array, " N"], steps: int
) -> tuple[Gaussians, Float[Array, ""]]:
    """EM until the mean log-likelihood stalls. A scan, unlike a while loop, has a gradient."""

    @jax.checkpoint
    def step(mixture: Gaussians, score: Array, _: Array) -> tuple[Gaussians, Array, Array]:
        terms = mixture.log_terms(z)
        totals = logsumexp(terms, axis=1, keepdims=True)
        done = ~(totals.mean() - score > _CONVERGED)
        return _maximise(z, jnp.exp(terms - totals), floor), totals.mean(), done

    def advance(state: tuple[Gaussians, Array, Array], _: None) -> tuple[tuple, None]:
        return jax.lax.cond(state[2], lambda *state: state, step, *state), None

    start = mixture, jnp.array(-jnp.inf, z.dtype), jnp.array(False)
    return jax.lax.scan(advance, start, length=steps)[0][:2]


def _maximise(
    z: Float[Array, "n N"], shares: Float[Array, "n K"], floor: Float[Array, " N"]
) -> Gaussians:
    eps = jnp.finfo(z.dtype).eps
    counts = shares.sum(axis=0) + eps
    means = shares.T @ z / counts[:, None]
    offsets = z - means[:, None]
    scatter = (shares.T[..., None] * offsets).mT @ offsets
    pooled = scatter.sum(axis=0) / len(z)
    prior = 0.02  # samples' worth of the pooled covariance for each component, so none collapses
    covs = (scatter + prior * pooled) / (counts + prior)[:, None, None]
    variances = jnp.diagonal(covs, axis1=1, axis2=2)
    lift = jnp.maximum(floor - variances, 1000 * eps * variances)
    factors = jnp.linalg.cholesky(covs + jax.vmap(jnp.diag)(lift))
    return Gaussians(jnp.log(counts / counts.sum()), means, factors)
