"""A Gaussian mixture from samples, by expectation–maximisation (EM) from k-means++ seeds."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from .gaussians import Gaussians

_TRIALS = 6
_TRIAL_SAMPLES = 2000
_TRIAL_STEPS = 20
_STEPS = 300
_CONVERGED = 1e-6  # gain in log-likelihood, per sample and step
# Each component gets this many samples' worth of the pooled covariance, so that none collapses.
_PRIOR_SAMPLES = 0.02


@partial(jax.jit, static_argnames="components")
def fit_mixture(
    samples: Float[Array, "n N"], components: int
) -> tuple[Float[Array, " K"], Float[Array, "K N"], Float[Array, "K N N"]]:
    """Weights, means and covariances: short trials on a subset, then the best on all samples."""
    centre, scale = samples.mean(axis=0), samples.std(axis=0)
    z = (samples - centre) / scale
    floor = jax.lax.stop_gradient(_rounding_variance(z))
    subset_key, trial_key = jax.random.split(jax.random.key(0))
    subset = z if len(z) <= _TRIAL_SAMPLES else jax.random.choice(subset_key, z, (_TRIAL_SAMPLES,))

    def trial(key: PRNGKeyArray) -> tuple[Gaussians, Array]:
        seeded = _maximise(subset, _seed(key, subset, components), floor)
        return _improve(seeded, subset, floor, _TRIAL_STEPS)

    trials, scores = jax.lax.map(trial, jax.random.split(trial_key, _TRIALS))
    # Trials that found the same optimum tie; the margin keeps rounding from choosing among them.
    first_best = jnp.argmax(scores >= scores.max() - _CONVERGED)
    best, _ = _improve(jax.tree.map(lambda leaf: leaf[first_best], trials), z, floor, _STEPS)
    return best.weights, centre + scale * best.means, scale[:, None] * best.covs * scale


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
    covs = (scatter + _PRIOR_SAMPLES * pooled) / (counts + _PRIOR_SAMPLES)[:, None, None]
    variances = jnp.diagonal(covs, axis1=1, axis2=2)
    lift = jnp.maximum(floor - variances, 1000 * eps * variances)
    factors = jnp.linalg.cholesky(covs + jax.vmap(jnp.diag)(lift))
    return Gaussians(jnp.log(counts / counts.sum()), means, factors)
