"""What a density and a solution have in common: a solution is a stack of densities."""

from collections.abc import Callable, Sequence
from math import prod
from numbers import Integral
from typing import Any, Self

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._ground.backend import AnyArray, namespace, to_device, to_host
from .._ground.checks import as_floats, is_traced, suggest
from .._ground.errors import warn
from .._ground.host import run_once
from .._ground.memory import check_memory
from .._model.coordinates import Coordinates, Frame
from .._model.sde import SDE
from . import expectation, moments, pointwise
from .describe import Described
from .gaussians import Gaussians
from .lattice import AnyMixture, Lattice, circles_of, integers_of

Numbers = ArrayLike | Sequence[Any]


class Stack(Described):
    """A batch of mixtures. The result of every method has the batch's leading axes."""

    _gaussians: AnyMixture
    _coordinates: Coordinates = eqx.field(static=True)
    _frame: Frame | None
    _model: SDE | None
    # The relative error of each mean and variance that error control did not resolve; else 0.
    # It is NaN for a moment that does not exist.
    _moment_error: Float[Array, "*batch 2 N"] | None
    names: tuple[str, ...] | None = eqx.field(static=True)

    @property
    def components(self) -> int | tuple[int, ...]:
        """The size to pass as `components=`: a lattice's sites, or the number of Gaussians."""
        mixture = self._gaussians
        return mixture.sites if isinstance(mixture, Lattice) and mixture.sites else mixture.count

    @property
    def weights(self) -> Float[Array, "*batch K"]:
        """The components' weights, which sum to 1."""
        return to_device(self._gaussians.weights)

    @property
    def means(self) -> Float[Array, "*batch K N"]:
        """The components' means. Unavailable if a variable is bounded, periodic or an integer."""
        return to_device(self._unbounded_gaussians("means").means)

    @property
    def covs(self) -> Float[Array, "*batch K N N"]:
        """The components' covariances. Unavailable in the same cases as `means`."""
        return to_device(self._unbounded_gaussians("covs").covs)

    @property
    def mean(self) -> Float[Array, "*batch N"]:
        """The mean of each variable. Reading it warns if unresolved far tails dominate it.

        A moment that is known not to exist is infinite, or NaN if it diverges on both sides.
        """
        self._warn_if_unresolved(0)
        return to_device(self._mean)

    @property
    def cov(self) -> Float[Array, "*batch N N"]:
        """The covariance matrix. It warns as `mean` does."""
        self._warn_if_unresolved(1)
        return to_device(self._cov)

    @property
    def _mean(self) -> Float[AnyArray, "*batch N"]:
        mean = moments.mean(self._gaussians, self._coordinates, self._frame)
        signs = np.isfinite(self._coordinates.bounds) @ [1, -1]
        return self._where_missing(
            0, np.select([signs > 0, signs < 0], [np.inf, -np.inf], np.nan), mean
        )

    @property
    def _cov(self) -> Float[AnyArray, "*batch N N"]:
        cov = moments.cov(self._gaussians, self._coordinates, self._frame)
        return self._where_missing(1, np.inf, cov)

    def _where_missing(self, moment: int, instead: Any, values: AnyArray) -> AnyArray:
        """Return the values, with another in the place of a moment that does not exist."""
        if self._moment_error is None:
            return values
        xp, errors = namespace(values, self._moment_error), to_host(self._moment_error)
        missing = xp.isnan(errors[..., moment, :])
        return xp.where(missing[..., None] if moment else missing, instead, values)

    def pdf(self, x: Numbers) -> Array:
        """Return the density at points `(..., N)`; in one variable also at a number or at `(P,)`.

        For an integer it is the probability of the nearest whole number.
        """
        return self._evaluate(pointwise.pdf, as_points(x, self._size))

    def logpdf(self, x: Numbers) -> Array:
        """Return the logarithm of `pdf`, finite far into the tails and −inf outside the domain."""
        return self._evaluate(pointwise.logpdf, as_points(x, self._size))

    def cdf(self, x: Numbers) -> Array:
        """Return the probability of a value up to x, in one variable."""
        self._require_one_variable("cdf")
        return self._evaluate(pointwise.cdf, as_points(x, 1))

    def quantile(self, q: Numbers) -> Array:
        """Return the value below which the probability is q, in one variable."""
        self._require_one_variable("quantile")
        levels = as_floats(q, "q")
        if not is_traced(levels) and (wrong := levels[~((levels >= 0) & (levels <= 1))]).size:
            raise ValueError(f"q must be a probability between 0 and 1, but has {wrong[0]:g}")
        return self._evaluate(pointwise.quantile, levels[..., None])

    def expect(self, fn: Callable[[Float[Array, " N"]], Any]) -> Any:
        """Return the mean of `fn(x)` for x `(N,)`. `fn` is a JAX function and may return an array.

        Polynomials up to degree 5 are exact. A plain call checks its quadrature, refines it if need
        be, and warns if the error may still be 1% of the function's spread. Under a trace, a step
        such as `x[0] > 0` or a fast oscillation may be off by several per cent in three or more
        variables, so first take the `marginal` of the variables that `fn` needs.
        """
        if not callable(fn):
            raise TypeError(f"expect needs a function such as `lambda x: x[0]**2`, not {fn!r}")
        return expectation.expect(self._gaussians, self._coordinates, self._frame, fn)

    def marginal(self, *names: str | int) -> Self:
        """Return the marginal density of these variables (names or positions), in this order."""
        kept = positions(names, self.names, self._size)
        arrays = self._gaussians, self._frame, self._moment_error
        gaussians, frame, moment_error = to_device(run_once(0, _select, *arrays, kept))
        return self._replace(
            _gaussians=gaussians,
            _coordinates=self._coordinates.select(kept),
            _frame=frame,
            _moment_error=moment_error,
            _model=self._model if kept == tuple(range(self._size)) else None,
            names=self.names and tuple(self.names[i] for i in kept),
        )

    @property
    def _size(self) -> int:
        return len(self._coordinates.bounds)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._gaussians.batch

    def _replace(self, **fields: Any) -> Self:
        """Do as `dataclasses.replace` does, for subclasses whatever their constructors take."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self) | fields)
        return copy

    def _moment_columns(self, mean: AnyArray, sd: AnyArray) -> dict[str, Any]:
        """Return each variable's mean and standard deviation, under their headings."""
        columns: dict[str, Any] = {}
        for i, name in enumerate(self.names or ()):
            columns |= {f"mean {name}": np.asarray(mean)[..., i], f"sd {name}": sd[..., i]}
        return columns

    def _unresolved(self, moment: int) -> str:
        """Return the moments that missed `tol` in words, such as "variance of x", or else ""."""
        if self._moment_error is None or is_traced(self._moment_error):
            return ""
        errors = np.asarray(self._moment_error)[..., moment, :].reshape(-1, self._size)
        names = ", ".join(np.array(self.names)[(errors > 0).any(axis=0)])
        return names and f"{('mean', 'variance')[moment]} of {names}"

    @property
    def _unsure(self) -> str | None:
        return "; ".join(filter(None, map(self._unresolved, range(2)))) or None

    def _warn_if_unresolved(self, moment: int) -> None:
        if what := self._unresolved(moment):
            error = np.nanmax(np.asarray(self._moment_error)[..., moment, :])
            size = f"{100 * error:.2g}% of the spread off" if error < 0.1 else "far off"
            warn(
                f"the far tails decide the {what}, which may be {size}, or even infinite; use "
                "`quantile`, or see whether it settles as `tol` is tightened"
            )

    def _evaluate(self, fn: pointwise.Reading, x: Float[AnyArray, "*points N"]) -> Array:
        if isinstance(self._gaussians, Gaussians) and not is_traced(self._gaussians):
            pivots = np.diagonal(self._gaussians.factors, axis1=-2, axis2=-1)
            if not pivots.all():
                raise ValueError("a variance is 0, so there is no density; take another `marginal`")
        count = prod(self._shape) * prod(x.shape[:-1])
        if count > 1e7:  # fewer fit anywhere, and asking takes longer than they do
            check_memory(24.0 * count, f"{count:,} values", "ask for fewer points or times at once")
        return to_device(pointwise.for_each(fn, self._gaussians, self._coordinates, x, self._frame))

    def _unbounded_gaussians(self, wanted: str) -> Gaussians:
        if not self._coordinates.is_identity or circles_of(self._gaussians):
            raise AttributeError(
                f"this density has no `{wanted}`: a variable is bounded, so its components are "
                "not Gaussian; use `mean`, `cov`, `pdf` or `expect`"
            )
        if integers_of(self._gaussians, self._size).any():
            raise AttributeError(
                f"this density has no `{wanted}`, since a variable is an integer; use `mean`, "
                "`cov`, `pdf` or `expect`"
            )
        return self._gaussians.expanded()

    def _require_one_variable(self, wanted: str) -> None:
        if self._size != 1:
            first = self.names[0] if self.names else "x0"
            raise ValueError(
                f"{wanted} needs a density in one variable, and this one has {self._size}; "
                f"choose one first: `.marginal({first!r}).{wanted}(...)`"
            )


def _select(
    mixture: AnyMixture, frame: Frame | None, error: AnyArray | None, kept: tuple[int, ...]
) -> tuple[AnyMixture, Frame | None, AnyArray | None]:
    error = None if error is None else error[..., kept]
    return mixture.select(kept), frame and frame.select(kept), error


def as_points(x: Numbers, size: int) -> Float[AnyArray, "*points N"]:
    """Return x as points. In one variable the last axis may be left out: `(P,)` is P points."""
    points = as_floats(x, "x")
    if size == 1 and (points.ndim < 2 or points.shape[-1] != 1):
        return points[..., None]
    if points.shape[-1:] != (size,):
        raise ValueError(
            f"x has shape {points.shape}, but the density has {size} variables: give points of "
            f"shape (..., {size}), or take a `marginal` first"
        )
    return points


def positions(
    asked: Sequence[str | int], names: tuple[str, ...] | None, size: int
) -> tuple[int, ...]:
    """Return where the asked variables are. Unnamed ones answer to x0, x1, ..."""
    known = names or tuple(f"x{i}" for i in range(size))
    if not asked:
        raise ValueError(f"name at least one variable to keep, out of {', '.join(known)}")
    found = tuple(_position(name, known) for name in asked)
    if len(set(found)) < len(found):
        raise ValueError(f"a variable is named twice in {tuple(asked)}; name each once")
    return found


def _position(name: str | int, known: tuple[str, ...]) -> int:
    if isinstance(name, str):
        if name not in known:
            raise ValueError(f"there is no variable {name!r}{suggest(name, known)}")
        return known.index(name)
    if not isinstance(name, Integral):
        raise TypeError(f"give variables one by one, as in marginal({known[0]!r}), not {name!r}")
    if not -len(known) <= name < len(known):
        raise ValueError(f"there is no variable number {name}: the density has {len(known)}")
    return int(name) % len(known)
