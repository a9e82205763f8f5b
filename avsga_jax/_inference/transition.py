"""The density a given time after a point, and what it says of an observation.

It is solved in the coordinates in which it is most nearly a Gaussian at rest.
Each variable takes the Box–Cox map that makes its own noise constant to first order. For noise that
is a power of a positive variable this is Lamperti's transform, which leaves Gaussian tails. In
similarity variables, the logarithm of time and distance over its root, a point stays still.
"""

from typing import Any, NamedTuple, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from .._control import tuning
from .._control.stops import Stops
from .._density.gaussians import Gaussians
from .._density.start import short_time_gaussian
from .._ground.tracing import nan_unless, stop_gradient, with_jacobian
from .._math.quadrature import hermite_rule, small_rule
from .._math.triangular import apply, cholesky, invert_lower
from .._model.coordinates import Coordinates
from .._model.operator import Operator
from .._moving import closure, monitors
from .._moving.initial import Initial, Layout, split_up
from .._moving.monitors import Symptoms
from .likelihood import Resolution

EARLY = 1e-9  # in s: keeps rounding from carrying the last moment past a step of a drive
_SOFT = 0.02  # where 1 + βu falls to about this, the map turns, and so covers the whole line
_TOP = 1 + (1 + _SOFT**2) ** 0.5
_LEAST_BEND, _MOST_BEND = 1e-5, 0.15  # of β times one standard deviation


class Lamperti(NamedTuple):
    """`y = origin + log(1 + βu)/β` in each of the working coordinates y; None stands for β = 0."""

    origin: Float[Array, "*batch N"]
    beta: Float[Array, "*batch N"] | None

    @classmethod
    def at(cls, operator: Operator, t: Array, y: Float[Array, " N"], gap: Array) -> Self:
        if operator.additive:
            return cls(y, None)
        slopes, variance = with_jacobian(lambda y: 2 * jnp.diagonal(operator.diffusion(t, y)), y)
        variance = jnp.where(variance > 0, variance, 1)
        sd = jnp.sqrt(variance * gap)
        bend = -sd * jnp.diagonal(slopes) / (2 * variance)
        # Bend less where the density would come near the end of Box–Cox's half-line.
        bend *= (1 + (bend / _MOST_BEND) ** 4) ** -0.25
        return cls(y, (bend + jnp.where(bend < 0, -_LEAST_BEND, _LEAST_BEND)) / sd)

    def outwards(self, u: Float[Array, "*batch N"]) -> Float[Array, "*batch N"]:
        if self.beta is None:
            return self.origin + u
        r = 1 + self.beta * u
        return self.origin + jnp.log((r + jnp.sqrt(r**2 + _SOFT**2)) / _TOP) / self.beta

    def inwards(self, y: Float[Array, "*batch N"]) -> Float[Array, "*batch N"]:
        if self.beta is None:
            return y - self.origin
        q = _TOP * jnp.exp(jnp.clip(self.beta * (y - self.origin), -100, 100))
        return ((q - _SOFT**2 / q) / 2 - 1) / self.beta

    def slopes(self, u: Float[Array, "*batch N"]) -> tuple[Array, Array]:
        """`du/dy`, and its derivative along u."""
        if self.beta is None:
            return jnp.ones_like(u), jnp.zeros_like(u)
        r = 1 + self.beta * u
        slope = jnp.sqrt(r**2 + _SOFT**2)
        return slope, self.beta * r / slope


class Transformed(Operator):
    """The operator in Lamperti's coordinates u."""

    lamperti: Lamperti
    plain: Coordinates = eqx.field(static=True)

    @classmethod
    def through(cls, lamperti: Lamperti, plain: Operator) -> Self:
        free, traits = Coordinates.free(plain.size), (plain.additive, plain.driven)
        return cls(plain.model, plain.names, free, *traits, lamperti, plain.coordinates)

    def drift(self, t: Float[Array, ""], u: Float[Array, " N"]) -> Float[Array, " N"]:
        y, (slope, bend) = self.lamperti.outwards(u), self.lamperti.slopes(u)
        drift = self._original.drift(t, y)
        if self.additive:
            return drift
        return slope * (drift + bend * jnp.diagonal(self._original.diffusion(t, y)))

    def _noise(self, t: Array, u: Array) -> Array:
        return (
            self._original._noise(t, self.lamperti.outwards(u)).T * self.lamperti.slopes(u)[0]
        ).T

    @property
    def _original(self) -> Operator:
        return Operator(self.model, self.names, self.plain, self.additive, self.driven)


class SelfSimilar(Operator):
    """The operator of `u·exp(−s/2)` in the time s, where `t = t0 + gap·exp(s)`."""

    transformed: Transformed
    t0: Float[Array, ""]
    gap: Float[Array, ""]

    @classmethod
    def over(cls, transformed: Transformed, t0: Array, gap: Array) -> Self:
        return cls(
            transformed.model,
            transformed.names,
            transformed.coordinates,
            transformed.additive,
            True,
            transformed,
            t0,
            gap,
        )

    def drift(self, s: Float[Array, ""], v: Float[Array, " N"]) -> Float[Array, " N"]:
        return self.gap * jnp.exp(s / 2) * self.transformed.drift(*self._outside(s, v)) - v / 2

    def _noise(self, s: Array, v: Array) -> Array:
        return jnp.sqrt(self.gap) * self.transformed._noise(*self._outside(s, v))

    def _outside(self, s: Array, v: Array) -> tuple[Array, Array]:
        return self.t0 + self.gap * jnp.exp(s - EARLY), v * jnp.exp(s / 2)


class Score(NamedTuple):
    log: Float[Array, "*batch"]  # of the density, in the working coordinates
    depth: Float[Array, "*batch"]  # how far that is below its peak
    cdfs: Float[Array, "*batch N"]  # of each variable, given those before it
    symptoms: Symptoms


class Transition(NamedTuple):
    """A mixture in Lamperti's coordinates. It is NaN if its solve failed."""

    lamperti: Lamperti
    mixture: Gaussians
    symptoms: Symptoms

    def score(self, y: Float[Array, " N"]) -> Score:
        u, mixture = self.lamperti.inwards(y), self.mixture
        z = apply(invert_lower(mixture.factors), u - mixture.means)
        logs = -(z**2) / 2 - jnp.log(jnp.sqrt(2 * jnp.pi) * mixture.factors.diagonal(0, 1, 2))
        so_far = mixture.log_weights[:, None] + jnp.cumsum(logs, axis=1)
        cdfs = jnp.sum(jax.nn.softmax(so_far - logs, axis=0) * ndtr(z), axis=0)
        log = logsumexp(so_far[:, -1])
        stretch = jnp.sum(jnp.log(self.lamperti.slopes(u)[0]))
        return Score(
            log + stretch,
            logsumexp(mixture.log_heights) - log,
            stop_gradient(cdfs),
            self.symptoms,
        )

    def outline(self) -> tuple[Float[Array, " N"], Float[Array, " N"]]:
        """About the centre and the log width, in the working coordinates."""
        mean, cov = self.mixture.mean, self.mixture.cov
        widths = jnp.sqrt(jnp.diagonal(cov)) / self.lamperti.slopes(mean)[0]
        return self.lamperti.outwards(mean), jnp.log(widths)


def transitions(
    operator: Operator,
    t0: Float[Array, ""],
    y: Float[Array, " N"],
    gaps: Float[Array, " G"],
    stops: Stops,
    resolution: Resolution,
) -> Transition:
    """From y at t0, after each of the increasing gaps."""
    lamperti = Lamperti.at(operator, t0, y, jnp.sqrt(gaps[0] * gaps[-1]))
    transformed = Transformed.through(lamperti, operator)
    if resolution.components == 1:
        mixtures = jax.vmap(lambda gap: _closure(transformed, t0, gap, stops, resolution))(gaps)
        damped_defects = jnp.zeros_like(gaps)
    else:
        mixtures, damped_defects = _mixtures(transformed, t0, gaps, stops, resolution)

    def seen(mixture: Gaussians, gap: Array, damped_defect: Array) -> Transition:
        factors = mixture.factors / lamperti.slopes(mixture.means)[0][..., None]
        outside = Gaussians(mixture.log_weights, lamperti.outwards(mixture.means), factors)
        symptoms = monitors.at_once(operator, t0 + gap, outside, gap)
        return Transition(lamperti, mixture, symptoms._replace(damped_defect=damped_defect))

    return jax.vmap(seen)(mixtures, gaps, damped_defects)


def _mixtures(
    transformed: Transformed, t0: Array, gaps: Array, stops: Stops, resolution: Resolution
) -> tuple[Gaussians, Float[Array, " G"]]:
    """The mixture after each gap, and its damped defect."""
    operator, size = SelfSimilar.over(transformed, t0, gaps[-1]), transformed.size
    share = resolution.tolerances.tau**0.75
    span, first = short_time_gaussian(transformed, t0, jnp.zeros(size), gaps[0], share)
    s0, ends = jnp.log(span / gaps[-1]), jnp.log(gaps / gaps[-1])
    first = _scaled(first, jnp.exp(-s0 / 2))
    initial = Initial.at(operator, s0, first, jnp.ones(()), (ends[-1], ends[-1]))
    initial = initial._replace(stops=_in_log_time(stops, t0, gaps[-1]))
    layout = Layout.of(1, resolution.components, size, tuning.TRANSITION_SPLIT)
    mixture = split_up(first, layout, initial)
    stepper = resolution.stepper(operator, initial, tuning.ROW_STEPS)
    _, record = stepper.evolve(stepper.start(s0, mixture, initial.step), ends)
    return jax.vmap(_scaled)(record.mixture, jnp.exp(ends / 2)), record.symptoms.damped_defect


def _scaled(mixture: Gaussians, factor: Float[Array, ""]) -> Gaussians:
    return mixture._replace(means=factor * mixture.means, factors=factor * mixture.factors)


def _in_log_time(stops: Stops, t0: Array, gap: Array) -> Stops:
    """The next few stops, each as a pair that brackets it whatever the rounding."""
    if not stops:
        return stops
    ahead = stops.first(t0, tuning.ROW_STOPS)
    within = ahead - t0 < gap * (1 - 4 * EARLY)
    s = jnp.where(within, jnp.log(jnp.where(within, ahead - t0, gap) / gap), jnp.inf)
    return Stops((jnp.append((s[:, None] + jnp.array([0, 2 * EARLY])).ravel(), jnp.inf),))


def _closure(
    operator: Operator,
    t0: Float[Array, ""],
    gap: Float[Array, ""],
    stops: Stops,
    resolution: Resolution,
) -> Gaussians:
    """Return one Gaussian, from the origin at t0, after the gap. It is NaN if the solve fails."""
    size, unit = operator.size, _spread(*stop_gradient((operator, t0, gap)))
    rule = hermite_rule(size, 1) if resolution.exact else small_rule(size)

    @jax.jit  # so that diffrax traces it once
    def rate(span: Any, moments: closure.Moments, _: None) -> closure.Moments:
        return closure.rates(operator, rule, unit, t0 + span, moments)

    tolerance = resolution.tolerances.tau / 1000
    controller: Any = diffrax.PIDController(tolerance, tolerance)
    if stops:
        listed = [*stops.tables, *([stops.first(t0, tuning.ROW_STOPS)] if stops.watch else [])]
        breaks = jnp.sort(jnp.concatenate(listed)) - t0
        controller = diffrax.ClipStepSizeController(controller, jump_ts=stop_gradient(breaks))
    run = diffrax.diffeqsolve(
        diffrax.ODETerm(rate),
        diffrax.Tsit5(),
        0.0,
        gap,
        None,
        (jnp.zeros(size), jnp.zeros((size, size))),
        stepsize_controller=controller,
        adjoint=resolution.adjoint,
        max_steps=tuning.ROW_STEPS,
        throw=False,
    )
    (mean, cov), unit = run.ys, nan_unless(unit, run.result == diffrax.RESULTS.successful)
    return Gaussians(jnp.zeros(1), unit * mean, unit[:, None] * cholesky(cov))


def _spread(operator: Operator, t0: Array, gap: Array) -> Float[Array, " N"]:
    """About how far each variable spreads, by its own noise or else through the drift."""
    origin, t = jnp.zeros(operator.size), t0 + gap / 2
    variances = 2 * gap * jnp.diagonal(operator.diffusion(t, origin))
    coupling = (gap * jax.jacfwd(operator.drift, 1)(t, origin)) ** 2
    for _ in range(operator.size - 1):
        variances = jnp.where(variances > 0, variances, coupling @ variances)
    return jnp.sqrt(jnp.where(variances > 0, variances, 1))
