"""All that differs between running on NumPy and running on JAX.

A function that serves both begins with `xp = namespace(...)`, and takes its loops and branches from
here. Known values then run on NumPy, which compiles nothing, and traced values run on JAX.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from itertools import pairwise
from operator import itemgetter
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
import scipy.special

from .checks import is_traced
from .dense import LU
from .devices import is_accelerated

AnyArray: TypeAlias = Any  # a NumPy or a JAX array
Namespace: TypeAlias = Any  # `numpy` or `jax.numpy`
Loop: TypeAlias = Callable[..., Any]  # with the signature of `jax.lax.while_loop`
T = TypeVar("T")

LARGE = 40_000  # numbers in an array, from which compiled code soon repays its compiling
_PLAIN = {np.ndarray, np.float64, np.bool_, float}  # asked about so often that they skip flattening

quietly = np.errstate(all="ignore")  # a decorator: like JAX, NumPy then gives NaN without a warning


def namespace(*pytrees: Any) -> Namespace:
    """Return `jax.numpy` if any leaf is traced, and otherwise NumPy."""
    return np if _PLAIN.issuperset(map(type, pytrees)) or not is_traced(pytrees) else jnp


def special(xp: Namespace) -> Any:
    """Return the special functions that go with a namespace."""
    return scipy.special if xp is np else jax.scipy.special


def to_host(tree: T) -> T:
    """Return the tree with its known JAX arrays as NumPy arrays, on which nothing compiles."""

    def convert(leaf: Any) -> Any:
        known = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        is_key = known and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return np.asarray(leaf) if known and not is_key else leaf

    return jax.tree.map(convert, tree)


def to_device(tree: Any) -> Any:
    """Return the tree with JAX arrays for leaves, as every public result has."""
    # `jnp.asarray` would compile a program for each shape.
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(np.asarray(leaf)), tree
    )


def worth_compiling(size: int) -> bool:
    """Return whether repeated work on arrays of this size belongs on JAX's device."""
    return size >= LARGE or is_accelerated()


def run_sized(size: int, function: Callable[..., T], *arguments: Any) -> T:
    """Call a function on NumPy arrays, as a compiled program if arrays of this size repay that."""
    return run_often(worth_compiling(size), function, *arguments)


def run_often(repays: bool, function: Callable[..., T], *arguments: Any) -> T:
    """Call a function on NumPy arrays, as a compiled program if the caller knows that it repays."""
    if not repays or is_traced(arguments):
        return function(*arguments)
    if any(map(scipy.sparse.issparse, jax.tree.leaves(arguments))):
        return function(*arguments)
    return to_host(_compiled(function)(*arguments))


_compiled: Any = cache(eqx.filter_jit)


def remembered(xp: Namespace, function: Callable[[AnyArray], T]) -> Callable[[AnyArray], T]:
    """Return a function of one array, which on NumPy keeps its last result.

    A loop then need not carry that result, and so JAX sees which parts of it are constants.
    """
    if xp is jnp:
        return function
    kept = lru_cache(1)(lambda data, shape: function(np.frombuffer(data).reshape(shape)))
    return lambda array: kept(array.tobytes(), array.shape)


def constant(xp: Namespace, tree: T) -> T:
    """Return the same values, as constants for differentiation."""
    if xp is np:
        return tree
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def still(tree: T) -> T:
    """Return the tree as constants: known ones where `jax.grad` alone traces it."""

    def own(leaf: Any) -> Any:
        value = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf
        return jax.lax.stop_gradient(leaf) if value is None else value

    return to_host(jax.tree.map(own, tree))


def put(xp: Namespace, array: AnyArray, index: Any, value: AnyArray) -> AnyArray:
    """Return the array with a value at an index. NumPy changes the array itself."""
    if xp is jnp:
        return jnp.asarray(array).at[index].set(value)
    array[index] = value
    return array


def add_diagonal(xp: Namespace, total: AnyArray, block: AnyArray, axes: list[int]) -> AnyArray:
    """Add a block times the identity along some axes. `total` has axes for rows, then for columns.

    The block's rows have length 1 along those axes. NumPy changes `total` itself.
    """
    size = total.ndim // 2
    if xp is jnp:
        for i in axes:
            others = [k for k in range(total.ndim) if k % size != i]
            block = block * np.expand_dims(np.eye(total.shape[i]), others)
        return total + block
    labels = [size + k if k in axes else k for k in range(total.ndim)]
    diagonal = np.einsum(total, labels, sorted(set(labels)))
    diagonal += block.squeeze(tuple(axes))
    return total


def identity(xp: Namespace, count: int) -> AnyArray:
    """Return the unit matrix, which on NumPy is sparse."""
    return scipy.sparse.eye_array(count, format="csr") if xp is np else np.eye(count)


def gathered(
    xp: Namespace, count: int, rows: AnyArray, values: AnyArray, dense: bool = False
) -> AnyArray:
    """Return the array `(count, ...)` whose entry r is the sum of the values `(Q, ...)` at row r.

    NumPy gives a sparse matrix, unless it is to be `dense`.
    """
    rows, values = xp.broadcast_arrays(rows, values)
    size = math.prod(shape := rows.shape[1:])
    columns = np.arange(size).reshape(shape)
    if xp is jnp:
        return jnp.zeros((count, size)).at[rows, columns].add(values).reshape(count, *shape)
    if dense:
        places = (rows * size + columns).ravel()
        return np.bincount(places, values.ravel(), count * size).reshape(count, *shape)
    places = rows.ravel(), np.broadcast_to(columns, rows.shape).ravel()
    return scipy.sparse.csr_array((values.ravel(), places), (count, size))


def totals(xp: Namespace, *arrays: AnyArray) -> Sequence[AnyArray]:
    """Return the sum of each array, as a constant for differentiation."""
    return [x.sum() for x in arrays] if xp is np else _at_once(jnp.add, 0.0, arrays)


def maxima(xp: Namespace, *arrays: AnyArray) -> Sequence[AnyArray]:
    """Return the greatest entry of each array, as a constant for differentiation."""
    return (
        [np.asarray(x).max() for x in arrays]
        if xp is np
        else _at_once(jnp.maximum, -np.inf, arrays)
    )


def _at_once(join: Callable[..., Any], first: float, arrays: Sequence[AnyArray]) -> Any:
    """Reduce several arrays in one kernel. XLA makes three or four of each lone reduction."""
    operands = jnp.broadcast_arrays(*jax.lax.stop_gradient(arrays))
    axes = range(operands[0].ndim)
    firsts = (first,) * len(arrays)
    return jax.lax.reduce(tuple(operands), firsts, lambda a, b: tuple(map(join, a, b)), axes)


def least_from_here(xp: Namespace, values: AnyArray) -> AnyArray:
    """Return, for each entry of a vector, the least of it and of those after it."""
    if xp is jnp:
        return jax.lax.cummin(values, reverse=True)
    return np.minimum.accumulate(values[::-1])[::-1].copy()


def count_up_to(table: AnyArray, x: AnyArray) -> AnyArray:
    """Return how many entries of a sorted table are at most x."""
    if not is_traced(table, x):
        return np.searchsorted(table, x, "right")
    # Comparing with every entry is one fused loop, which beats a search in a short table.
    return jnp.searchsorted(table, x, "right", method="compare_all" if len(table) <= 64 else "scan")


def choose(xp: Namespace, condition: Any, yes: T, no: T) -> T:
    """Return one of two trees that are already computed."""
    if xp is np:
        return yes if condition else no
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def when(xp: Namespace, condition: Any, change: Callable[[T], T], state: T) -> T:
    """Return `change(state)` if the condition holds, and otherwise the state."""
    if xp is np:
        return change(state) if condition else state
    return jax.lax.cond(condition, change, lambda same: same, state)


def either(condition: Any, yes: Callable[[], T], no: Callable[[], T]) -> T:
    """Return the result of one of two functions. A known condition calls only that one."""
    if is_traced(condition):
        return jax.lax.cond(condition, yes, no)
    return yes() if condition else no()


def repeat(
    xp: Namespace,
    more: Callable[[T], Any],
    body: Callable[[T], T],
    state: T,
    loop: Loop = jax.lax.while_loop,
) -> T:
    """Apply `body` while `more` holds. The default `loop` has no derivative in reverse mode."""
    if xp is jnp:
        return loop(more, body, state)
    while more(state):
        state = body(state)
    return state


def scan(
    xp: Namespace, body: Callable[[T, Any], tuple[T, Any]], state: T, xs: Any
) -> tuple[T, Any]:
    """Do as `jax.lax.scan` does, over an array or a tuple of arrays."""
    if xp is jnp:
        return jax.lax.scan(body, state, xs)
    rows = []
    for x in zip(*xs, strict=True) if isinstance(xs, tuple) else xs:
        state, row = body(state, x)
        rows.append(row)
    return state, None if rows[0] is None else jax.tree.map(lambda *each: np.stack(each), *rows)


def each_of(xp: Namespace, function: Callable[[Any], T], count: int) -> tuple[T, ...]:
    """Return the function's results for 0, 1, 2, ... JAX compiles it once."""
    if xp is np or count == 1:
        return tuple(map(function, range(count)))
    stacked = jax.lax.map(function, np.arange(count))
    return tuple(jax.tree.map(itemgetter(k), stacked) for k in range(count))


def retry(xp: Namespace, function: Callable[[Any], tuple[T, Any, Any]], guess: Any, most: int) -> T:
    """Call `result, guess, again = function(guess)` while it says so, and return the last result.

    JAX compiles the function once, and can differentiate it in every mode.
    """
    blank: Any = None
    if xp is jnp:
        function = jax.jit(function)
        blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), function.eval_shape(guess)[0])

    def call(state: Any, _: Any) -> tuple[Any, None]:
        return when(xp, state[2], lambda state: function(state[1]), state), None

    return scan(xp, call, (blank, guess, np.True_), np.arange(most))[0][0]


def collect(
    xp: Namespace,
    more: Callable[[T], Any],
    body: Callable[[T], tuple[T, Any, Any]],
    state: T,
    blank: Any,
    most: int,
    loop: Loop,
) -> tuple[T, Any]:
    """Do as `repeat` does, and stack each row for which `state, row, keep = body(state)` says so.

    The rows end with one `blank`. On JAX there are always `most` of them, and the loop stops when
    they are used up.
    """
    if xp is np:
        rows = []
        while more(state):
            state, row, keep = body(state)
            rows += [row] if keep else []
        return state, jax.tree.map(lambda *each: np.stack(each), *rows, blank)

    def add(carry: Any) -> Any:
        state, row, keep = body(carry[0])
        row = choose(xp, keep, row, blank)
        rows = jax.tree.map(lambda rows, row: rows.at[carry[2]].set(row), carry[1], row)
        return state, rows, carry[2] + keep

    rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (most, *jnp.shape(leaf))), blank)
    return loop(lambda carry: more(carry[0]) & (carry[2] < most), add, (state, rows, 0))[:2]


def map_by_key(
    xp: Namespace, function: Callable[[AnyArray, AnyArray], T], keys: AnyArray, rows: AnyArray
) -> T:
    """Apply `function(key, rows)`, which keeps the leading axis, to each row under its own key.

    NumPy takes neighbours with equal keys together, and JAX takes one row at a time.
    """
    if xp is jnp:
        found = jax.lax.map(lambda pair: function(pair[0], pair[1][None]), (keys, rows))
        return jax.tree.map(lambda leaf: leaf[:, 0], found)
    changes = (keys[1:] != keys[:-1]).any(axis=tuple(range(1, keys.ndim)))
    changes |= np.arange(1, len(keys)) % max(LARGE // rows[0].size, 1) == 0
    edges = [0, *1 + np.flatnonzero(changes), len(keys)]
    parts = [function(keys[a], rows[a:b]) for a, b in pairwise(edges)]
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


def reversible_loop(checkpoints: int | None, most_steps: int | None) -> Loop:
    """Return a loop for reverse mode. Without checkpoints it serves every mode, but is bounded."""
    kind: Any = "checkpointed" if checkpoints else "bounded"
    return lambda more, body, state: eqxi.while_loop(
        more, body, state, kind=kind, checkpoints=checkpoints, max_steps=most_steps
    )


def lu_solver(xp: Namespace, matrix: AnyArray) -> Callable[[AnyArray], AnyArray]:
    """Return the function `b ↦ matrix⁻¹ b`, which factorises the matrix once, and may spoil it."""
    if xp is jnp:
        factors = LU.of(matrix)
        return lambda b: factors.solve(lambda x: matrix @ x, b)
    if scipy.sparse.issparse(matrix):
        # Where it is nearly full, finding a better order takes longer than the factors do.
        order = "NATURAL" if matrix.nnz > matrix.shape[0] ** 2 / 20 else "MMD_AT_PLUS_A"
        try:
            return scipy.sparse.linalg.splu(matrix.tocsc(), order, 0.1).solve
        except RuntimeError:  # it is singular, and a dense one would give NaN too
            return lambda b: np.nan * b
    factorise, substitute = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), [matrix])
    triangles, rows, _ = factorise(matrix.T, overwrite_a=True)  # LAPACK keeps it by columns
    return lambda b: substitute(triangles, rows, b, trans=1)[0]


def gmres(
    xp: Namespace, multiply: Callable[[AnyArray], AnyArray], b: AnyArray, rtol: float, vectors: int
) -> AnyArray:
    """Return the x for which `multiply(x) = b`, by GMRES with a few restarts."""
    options: dict[str, Any] = {"restart": vectors, "maxiter": 5}
    if xp is jnp:
        options |= {"tol": rtol, "solve_method": "incremental"}
        return jax.scipy.sparse.linalg.gmres(multiply, b, **options)[0]
    operator = scipy.sparse.linalg.LinearOperator(
        (b.size, b.size), lambda x: multiply(x.reshape(b.shape)).ravel(), dtype=b.dtype
    )
    return scipy.sparse.linalg.gmres(operator, b.ravel(), rtol=rtol, **options)[0].reshape(b.shape)


def inverse(xp: Namespace, matrices: AnyArray) -> AnyArray:
    """Return the inverse of each matrix. A singular one gives numbers that are not finite."""
    if matrices.shape[-1] == 1:
        return 1 / matrices
    try:
        return xp.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(matrices).sign == 0)[..., None, None]
        return np.linalg.inv(np.where(singular, np.nan, matrices))


def cholesky(xp: Namespace, matrices: AnyArray) -> AnyArray:
    """Return the Cholesky factor of each matrix. It holds NaN if that is not positive definite."""
    if xp is jnp:
        return jnp.linalg.cholesky(matrices)
    lower = np.zeros_like(matrices)  # NumPy's own would raise for all of them
    for j in range(matrices.shape[-1]):
        rest = matrices[..., j:, j] - (lower[..., j:, :j] * lower[..., j, None, :j]).sum(axis=-1)
        lower[..., j:, j] = rest / np.sqrt(rest[..., :1])
    return lower
