"""A start for integer variables: checked, in the lattice's own terms, and rounded."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from .._ground.backend import AnyArray, cholesky, constant, namespace, quietly, special, to_host
from .._ground.checks import is_traced
from .._ground.host import in_pieces
from .._ground.tracing import nan_unless
from .._model.coordinates import Coordinates
from .._model.counts import NO_END, Lift, lift_for
from .._model.operator import Operator
from .._model.reach import count_ends, with_counts
from .gaussians import Gaussians
from .lattice import AnyMixture, Lattice, Vectors, integers_of, marginal
from .start import NEGLIGIBLE_MASS, Point, Start


@quietly
def check_counts(start: Start, operator: Operator) -> Start:
    """Return the start if its integers are whole and in their domain. A traced one is else NaN."""
    integers, names = operator.integers, operator.names
    if not isinstance(start, Point):
        for i in np.flatnonzero(integers_of(start._gaussians, len(names)) & ~integers):
            raise ValueError(
                f"{names[i]} is an integer in the start, but not in the model; start from "
                "av.Mixture.from_samples of the start's `sample`"
            )
    if not integers.any():
        return start
    ends = count_ends(operator)
    if not isinstance(start, Point):
        if not is_traced(start, ends):
            _check_mass(start._gaussians, start._coordinates, ends, operator)
        return start
    xp, x = namespace(start, ends), start.mean
    whole = xp.where(integers, constant(xp, xp.round(x)), x)
    is_off, is_out = (
        abs(x - whole) > 1e-9 * (1 + abs(x)),
        (whole < ends[:, 0]) | (whole > ends[:, 1]),
    )
    if xp is not np:
        return Point(nan_unless(whole, ~(is_off | is_out).any()))
    for i in np.flatnonzero(is_off):
        raise ValueError(f"{names[i]} is an integer, so it cannot start at {x[i]:g}; round it")
    for i in np.flatnonzero(is_out):
        raise ValueError(f"the start {names[i]} = {x[i]:g} is {_outside(ends[i])}")
    return Point(whole)


def _outside(ends: Float[np.ndarray, " 2"]) -> str:
    low, high = np.where(abs(ends) < NO_END, ends, [-np.inf, np.inf]) + 0.0
    return f"outside the values from {low:g} to {high:g} that its domain allows"


def _check_mass(
    mixture: AnyMixture, own: Coordinates, ends: np.ndarray, operator: Operator
) -> None:
    for i in operator.geometry.integers:
        if isinstance(mixture, Gaussians) and not own.select([i]).is_identity:
            raise ValueError(
                f"a mixture that is bounded in {operator.names[i]} cannot be rounded; start from "
                "av.Mixture.from_samples of the start's `sample`"
            )
        if isinstance(mixture, Lattice) and mixture.lift:
            weights, centres, widths = marginal(mixture.select((i,)), 0)
            centres = centres * np.ravel(mixture.select((i,)).lift or 1)
        else:
            weights, centres, widths = marginal(to_host(mixture), i)
        inside = between(own.select([i]), ends[i, :1] - 0.5, ends[i, 1:] + 0.5, centres, widths)
        if (share := 1 - inside[0] @ weights) >= NEGLIGIBLE_MASS:
            raise ValueError(
                f"{100 * share:.3g}% of the start has {operator.names[i]} {_outside(ends[i])}; "
                "make it narrower, or use av.point"
            )


def needs_totals(operator: Operator, start: Start | None) -> bool:
    """Return whether the jumps conserve something to which the start gives no single value."""
    lift = lift_for(operator.moves, operator.geometry)
    return bool(operator.conserved.any() and start is None) or lift != _lift_from(start, lift)


def _lift_from(start: Start | None, lift: Lift | None) -> Lift | None:
    keeps = (
        isinstance(start, Point)
        or getattr(getattr(start, "_gaussians", None), "lift", None) == lift
    )
    return lift if keeps else None


@quietly
def counted(operator: Operator, start: Start, t0: Any, t1: Any) -> tuple[Operator, Start]:
    """Return the operator with its `Counts`, and a checked start in the lattice's own integers."""
    if operator.model._langevin and not is_traced(operator):
        _check_no_totals(operator)
    if not operator.geometry.integers:
        return operator, start
    lift = _lift_from(start := to_host(start), lift_for(operator.moves, operator.geometry))
    xp, integers = namespace(start), operator.integers
    if isinstance(start, Point):
        start = Point(np.linalg.inv(lift) @ start.mean) if lift else start
        usual, support = start.mean, start.mean[:, None] + np.zeros(2)
    else:
        mixture: Any = replace(start._gaussians, lift=None) if lift else start._gaussians  # type: ignore[type-var]
        start, origin = start._replace(_gaussians=mixture), mixture.origin if lift else 0.0
        usual, support = to_host(start._mean), _support(mixture, start._coordinates)
        usual = xp.where(integers, origin + xp.round(usual - origin), usual)
        support = usual[:, None] + xp.round(support - usual[:, None])
    usual = xp.where(integers, usual, operator.coordinates.from_user(usual))
    ts = t0 + (t1 - t0) * np.linspace(0.01, 0.99, 8 if operator.driven else 1)
    return with_counts(operator, lift, *constant(xp, (support, usual)), ts), start


def _check_no_totals(operator: Operator) -> None:
    """Refuse a Langevin equation whose species keep to a plane."""
    xs = (
        np.random.default_rng(0).uniform(1, 2, (8, operator.size))
        * np.geomspace(1, 1e3, 8)[:, None]
    )
    noise = np.nan_to_num(operator.in_user_variables().fields().at(np.ones(()), xs)[1])
    columns = np.hstack(list(noise))
    norms = np.linalg.norm(columns, axis=0)
    shown = norms.reshape(len(xs), -1).any(axis=0).all()  # every reaction has shown its direction
    if shown and np.linalg.matrix_rank(columns / (norms + 1e-300), 1e-9) < operator.size:
        raise ValueError(
            "these reactions conserve a total, so their Langevin equation has no density in all "
            "the species; leave out langevin=True, or use av.simulate"
        )


def _support(mixture: AnyMixture, own: Coordinates) -> Float[AnyArray, "N 2"]:
    """Return the least and the greatest value of each variable that has any probability."""
    xp, rows, outwards = namespace(mixture), [], np.array([[-1.0], [1.0]])
    for i in range(len(own.bounds)):
        weights, centres, widths = marginal(mixture, i)
        farthest = xp.where(weights > 1e-20, outwards * centres + 6 * widths, -np.inf).max(axis=1)
        rows.append(outwards[:, 0] * farthest)
    ends = xp.array(rows)
    if isinstance(mixture, Lattice) and mixture.lift:
        ends = xp.sort(np.array(mixture.lift)[..., None] * ends, axis=-1).sum(axis=1)
    return own.to_user(ends.T).T


def between(
    own: Coordinates, lows: AnyArray, highs: AnyArray, centres: AnyArray, widths: AnyArray
) -> Float[AnyArray, "P K"]:
    """Return each Gaussian's mass between two values of one variable, with a tail's digits kept."""
    xp = namespace(lows, centres, widths)
    a, b = (
        (own.from_user(xp.clip(x, *own.bounds[0])[:, None]) - centres) / widths
        for x in (lows, highs)
    )
    side = xp.where(a > 0, -1, 1)
    return side * (special(xp).ndtr(side * b) - special(xp).ndtr(side * a))


def rounded_on_grid(
    mixture: Gaussians, own: Coordinates, xs: Vectors, integers: np.ndarray
) -> Float[AnyArray, "*grid"]:
    """Return the density on a product of points, with the integer variables rounded.

    Rounding adds a twelfth to a variance. That gives the dependence between the variables, and each
    integer's own probabilities are then made exact.
    """
    xp, line = namespace(mixture, xs), Coordinates.free(1)
    covs = mixture.covs + np.diag(integers) / 12
    wider = mixture._replace(factors=cholesky(xp, covs))

    def at(x: Float[AnyArray, "P N"]) -> Float[AnyArray, " P"]:
        inside = own.contains(x)
        y = own.from_user(xp.where(inside[:, None], x, own.to_user(np.zeros(len(xs)))))
        logs = wider.log_terms(y) - own.log_slope(y).sum(axis=1, keepdims=True)
        for i in np.flatnonzero(integers).tolist():
            _, means, sds = marginal(mixture, i)
            cell = between(line, x[:, i] - 0.5, x[:, i] + 0.5, means, sds)
            logs += xp.log(cell + 1e-300) + xp.log(2 * np.pi * covs[:, i, i]) / 2
            logs += (x[:, i, None] - means) ** 2 / (2 * covs[:, i, i])
        return inside * xp.exp(logs).sum(axis=1)

    points = xp.stack(xp.meshgrid(*xs, indexing="ij"), axis=-1)
    flat = points.reshape(-1, len(xs))
    return in_pieces(xp, at, flat, mixture.factors.size).reshape(points.shape[:-1])
