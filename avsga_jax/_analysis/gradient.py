"""`jax.grad` with no size: the value is a plain call's, and the gradient is refined by itself.

Outside `jit` and `vmap`, JAX hands a custom derivative known numbers, so error control can run.
The gradient is then taken at larger and larger fixed sizes, until two agree.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._control.engine import Components
from .._control.refine import Attempt, refine
from .._control.results import Result
from .._control.wells import survey
from .._density import moments
from .._density.gaussians import Gaussians
from .._density.hazards import Hazards
from .._density.lattice import Lattice
from .._density.lifted import is_exact
from .._density.placing import check_start
from .._density.transfer import between_hazards, between_lattices
from .._frozen.scores import weights_of_model
from .._frozen.tails import Line
from .._ground.backend import quietly, to_device, to_host
from .._ground.checks import is_traced, under_trace
from .._ground.errors import warn
from .._ground.progress import progress_bar
from .._model.operator import Operator
from .at_rest import at_rest

_SHARE = 10  # times tol: the error allowed in a gradient, relative to its norm
_CANCELLED = 0.01  # a gradient under this share of its terms' size is judged against that
# Sizes come from fixed lists, so that the steps of a search share their compiled programs.
_SITES = np.ceil(1.25 ** np.arange(10, 72)).astype(int)
_GAUSSIANS = np.array([8, 12, 20, 32, 48, 72, 108, 160, 240])
_OTHER_FIELDS = ("ts", "t", "_t0", "_survival", "_frame", "_model")  # of any size alike


@dataclass(frozen=True)
class Call:
    """A public function, which takes the differentiable arguments by keyword."""

    function: Callable[..., Any]
    tol: float
    options: tuple[tuple[str, Any], ...]

    def __call__(self, arguments: dict[str, Any], **changes: Any) -> Any:
        return self.function(**arguments, **{"tol": self.tol} | dict(self.options) | changes)

    def plain(self, arguments: dict[str, Any]) -> Any:
        if under_trace(arguments):
            raise needs_size()
        return self(arguments)


def needs_size() -> ValueError:
    return ValueError(
        "components=None finds the size by trial, which works in a plain call and under jax.grad, "
        "but not under jit or vmap, nor with an `adjoint`; call once without them, and pass "
        "components=solution.components"
    )


def with_checked_gradient(
    function: Callable[..., Any], arguments: dict[str, Any], tol: float, **options: Any
) -> Any:
    """Return `function(**arguments, tol=tol, **options)`, where some arguments are traced."""
    if options.get("adjoint") is not None:
        raise needs_size()
    return _checked(arguments, Call(function, tol, tuple(options.items())))


class Run(NamedTuple):
    """A result at a fixed size, and the map from the cotangent of its `_parts` to the gradient."""

    result: Any
    pullback: Any

    def gradient(self, cotangent: Any) -> Any:
        return _apply(self.pullback, cotangent)


@jax.jit
def _apply(pullback: Any, cotangent: Any) -> Any:
    return pullback(cotangent)[0]


def _parts(result: Any) -> tuple[Any, Any]:
    """Return the mixture or the hazards, and the other arrays that may have a derivative."""
    fields = vars(result)
    others = [fields.get(name) for name in _OTHER_FIELDS]
    return fields.get("_hazards", fields.get("_gaussians")), others


def _reals(parts: tuple[Any, Any]) -> tuple[Any, Any]:
    return eqx.filter(parts, eqx.is_inexact_array)


@eqx.filter_jit
def _run(call: Call, split: Any, components: Components, tol: float) -> Run:
    """`split` holds the arguments that are differentiated, and then the others."""

    def solved(varied: Any) -> tuple[Any, Any]:
        result = call(eqx.combine(varied, split[1]), components=components, tol=tol)
        return _reals(_parts(result)), result

    _, pullback, result = jax.vjp(solved, split[0], has_aux=True)
    return Run(result, pullback)


@eqx.filter_jit
def _usual_cotangents(result: Any) -> list[Any]:
    """Return those of the means and of the variances, or of a passage's probability and mean."""

    def reading(parts: tuple[Any, Any], order: int) -> Float[Array, ""]:
        if isinstance(parts[0], Hazards):
            return parts[0].moments()[order, -order]
        found = moments.means_and_variances(parts[0], result._coordinates)
        variances = jax.lax.stop_gradient(found[..., 1, :])
        units = jnp.atleast_2d(variances).max(axis=0) ** ((order + 1) / 2)
        return (found[..., order, :] / units).sum()

    return [jax.grad(reading)(_reals(_parts(result)), order) for order in range(2)]


def _sizes(plain: Any) -> list[Components]:
    """Return the sizes to try, from about the plain call's."""
    own, size = plain.components, len(getattr(plain, "names", ()))
    if isinstance(own, tuple):
        # In few variables compiling costs more than the sites do, so a third size must be rare.
        first = np.maximum(np.searchsorted(_SITES, own) - (len(own) > 2), 0)
        windows = _windows(plain)  # hold every state that counts, and need not grow
        sizes: list[Components] = [
            tuple(np.where(windows, own, _SITES[first + k]).tolist()) for k in range(4)
        ]
        return sizes[:1] if windows.all() else sizes
    if Operator.of(plain._model, size).is_linear and own < _GAUSSIANS[-1]:
        return [own]
    fewer = np.sum(_GAUSSIANS[1:] <= own) if plain.method != "frozen" else 0
    return _GAUSSIANS[fewer:][:4].tolist()


def _windows(plain: Any) -> Bool[np.ndarray, " N"]:
    """Return whether each axis of a lattice has had a site for each integer, as far as is known."""
    integers = Operator.of(plain._model, len(plain.components)).integers
    if not isinstance(mixture := to_host(_parts(plain)[0]), Lattice):
        return integers & (np.array(plain.components) < _SITES[0])
    return integers & np.array([is_exact(widths).all() for widths in mixture.widths])


def _confirmed(call: Call, plain: Any, split: Any, cotangents: Callable[[Any], list[Any]]) -> Run:
    """Return the first run whose gradients agree with the one's before. It warns if none does."""
    sizes = _sizes(plain)

    def gradients(run: Run, rows: list[Any]) -> Float[np.ndarray, "rows P"]:
        found = (to_host(jax.tree.leaves(run.gradient(each))) for each in rows)
        return np.array([np.concatenate(leaves, axis=None) for leaves in found])

    def attempts() -> Iterator[Attempt[Run]]:
        before: Any = np.inf
        for level, size in enumerate(sizes):
            run = _run(call, split, size, call.tol / (2 * 2**level if sizes[1:] else 30))
            rows = to_host(cotangents(run.result))
            found, terms = gradients(run, rows), gradients(run, jax.tree.map(np.abs, rows))
            gaps, *scales = np.linalg.norm([found - before, found, _CANCELLED * terms], axis=-1)
            error = np.max(gaps / (np.maximum(*scales) + 1e-300)) if sizes[1:] else 0.0
            yield Attempt(run, Result.OK, error if run.result.ok else np.inf, {})
            before = found

    with progress_bar(None, None, "gradient") as bar, np.errstate(all="ignore"):
        best = refine(attempts(), _SHARE * call.tol, bar.limited(), may_stall=True)
    if best.result:
        off = f"{best.worst:.2g} of its norm" if best.worst < 1 else "an unknown amount"
        warn(
            f"the gradient may be off by {off}, with tol = {call.tol:g}; loosen `tol`, or compare "
            "it with a difference of two plain calls"
        )
    return best.value


@quietly
def _by_quadrature(plain: Any, split: Any, tol: float) -> Any:
    """Return the run of a stationary density in one variable, if tails or barriers decide it."""
    arguments = to_host(eqx.combine(*split))
    if len(plain.names) > 1 or plain._frame is not None or plain._model._jumps:
        return None
    operator = at_rest(arguments["model"], 1, arguments["at"])[0]
    landscape = survey(operator, check_start(plain, operator))
    line = Line.of(operator, landscape.mixture())
    if not line or not (line.is_heavy or landscape.wells > 1):
        return None
    # A derivative converges later than the density, so a finer mixture is taken if there is one.
    if (solved := line.stationary(tol / 30)).result and (solved := line.stationary(tol)).result:
        return None
    mixture = solved.value.mixtures
    weights = weights_of_model(line, mixture)

    def parts(varied: Any) -> tuple[Any, Any]:
        given = eqx.combine(varied, split[1])
        operator, t = at_rest(given["model"], 1, given["at"])
        own = replace(mixture, table=weights(operator))
        return _reals(_parts(plain._replace(_gaussians=own, t=t, _model=operator.model)))

    return Run(plain._replace(_gaussians=to_device(mixture)), jax.vjp(parts, split[0])[1])


@eqx.filter_custom_vjp
def _checked(arguments: dict[str, Any], call: Call) -> Any:
    return call.plain(arguments)


@_checked.def_fwd
def _forwards(perturbed: Any, arguments: dict[str, Any], call: Call) -> tuple[Any, Any]:
    plain, split = call.plain(arguments), eqx.partition(arguments, perturbed)
    if isinstance(_parts(plain)[0], Gaussians):
        # Moving Gaussians of another size share no basis with these, so the value comes from the
        # size that is differentiated. That is chosen before the user's own cotangent is known.
        run = _confirmed(call, plain, split, _usual_cotangents)
    elif "at" not in arguments or not (run := _by_quadrature(plain, split, call.tol)):
        return plain, (plain, None)
    result = plain._replace(_gaussians=run.result._gaussians)
    return result, (result, run)


@_checked.def_bwd
def _backwards(kept: Any, weights: Any, perturbed: Any, arguments: Any, call: Call) -> Any:
    plain, run = kept
    own, others = _reals(_parts(plain))
    core, rest = jax.tree.map(
        lambda x, w: np.zeros(x.shape) if w is None else w, (own, others), _parts(weights)
    )
    if run is not None:
        return run.gradient((core, rest))

    def carried(result: Any) -> Any:
        between: Any = between_hazards if isinstance(own, Hazards) else between_lattices
        like = _reals(_parts(result))
        leaves = jax.tree.leaves((between(core, own, like[0]), rest))
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    # Under `jacrev` the cotangents are a traced batch, which cannot steer the search.
    guide = _usual_cotangents if is_traced(core, rest) else lambda result: [carried(result)]
    run = _confirmed(call, plain, eqx.partition(arguments, perturbed), guide)
    return run.gradient(carried(run.result))
