"""`simulate`: many Euler–Maruyama paths of a model, on all of JAX's devices."""

from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._density.placing import check_start
from .._density.start import Start, start_size, start_time
from .._ground.backend import namespace
from .._ground.checks import (
    check_count,
    check_number,
    check_times,
    is_traced,
    require_x64,
)
from .._ground.devices import devices, gather, is_accelerated, on_shards, padded, release
from .._ground.errors import warn
from .._ground.memory import check_memory
from .._ground.progress import progress_bar
from .._ground.tracing import nan_unless, stop_gradient
from .._model import sde
from .._model.ends import behaviour
from .._model.features import Watch
from .._model.operator import Operator
from .._model.reach import count_ends
from . import bias
from .euler import Course, Run, Walkers, advance, have_ended, plan
from .jumps import Clocks, check_fates
from .summary import Simulation, summarise
from .walls import Walls, reflect, shown

MAX_PATHS = 2**31 - 1

_FEWEST_PATHS = 4096  # with fewer a stride takes no less time
_MOST_FEATURES = 256  # of a formula, on which steps land
_EXACT_STEPS = 16  # where steps only give the host a look at the progress
# Strides × paths × variables between visits to the host, on a CPU and on an accelerator.
_WORK_PER_CALL = 2**25, 2**32


def simulate(
    model: sde.SDE,
    start: Start,
    ts: Any,
    *,
    key: PRNGKeyArray,
    paths: int = 100_000,
    dt: ArrayLike = 1e-3,
    t0: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Sample paths by the Euler–Maruyama method, whose bias is of the order of `dt`.

    Jumps and killing happen within each step. Counts with no drive follow Gillespie's exact method,
    and need no `dt`.

    Args:
        model: the equation. Paths reflect at the ends of its domain, or are absorbed or wrapped.
        start: a point or a density.
        ts: increasing times at which the paths are kept, none before `t0`.
        key: such as `jax.random.key(0)`. It gives the same paths on any number of devices.
        paths: the number of paths.
        dt: the longest step. Steps shorten to land on `ts` and on the inputs' discontinuities.
        t0: the time of the start; by default its own time, or else 0.
        dtype: float32 or float64; by default the wider one that JAX allows.
        progress: whether to show a bar; by default only for a long run in a terminal or notebook.

    Returns:
        `samples` `(T, paths, N)` with their `mean`, `cov` and `mean_stderr`, and `ok`. If paths
        blow up, `ok` is false and a plain call gives an `AccuracyWarning`. A plain call also
        halves the step on a few paths, and reports a bias well past the sampling error in that way.
    """
    operator = Operator.of(model, start_size(start))
    ts, t0 = check_times(ts, start_time(start, t0))
    sound = operator.check_span(t0, ts[-1])
    start = check_start(start, operator, t0, ts[-1] - t0)
    dt, dtype = _check_step(dt, t0, ts, operator), _check_dtype(dtype)
    if is_exact := operator.integers.all() and not operator.driven:
        dt = (ts[-1] - t0) / _EXACT_STEPS + (ts[-1] == t0)
    dt = dt if sound is True else nan_unless(dt, sound)
    walls = Walls.of(operator, behaviour(operator, t0, start.mean if operator.ends else None))
    paths = _check_paths(paths, len(ts), operator.size, dtype)
    schedule = plan(t0, ts, _breaks(operator, start, t0, ts[-1]), dt)
    start_key, noise_key = jax.random.split(_check_key(key))
    x, words = start.sample(start_key, paths), jax.random.bits(noise_key, (2,), jnp.uint32)
    operator, walls, x, words = release((operator, walls, x, words))

    @jax.default_matmul_precision("highest")  # a GPU would round products of float32
    def follow(x: Float[Array, "P N"], halved: bool) -> Simulation:
        run = _begin(operator, walls, x, len(ts), dtype, words)
        run = _walk(Course(operator, walls, schedule, words), run, halved, not halved and progress)
        seen = jax.tree.map(lambda each: gather(each, len(x)), run.walkers.last_seen)
        history = gather(run.history, len(x), axis=1)
        fates = run.walkers.clocks and gather(run.walkers.clocks.fate, len(x))
        if fates is not None and not is_traced(fates):
            check_fates(np.asarray(fates))
        return summarise(operator, schedule, ts, history, seen, not halved, fates)

    result = follow(x, False)
    if is_traced(result) or is_exact:
        return result
    if result.ok:
        halved = follow(np.asarray(x)[: bias.count_checked(paths)], True)
        complaint = bias.complaint(result, halved, float(dt))
    else:
        complaint = _instability(result, float(dt))
    if complaint:
        warn(complaint)
    return replace(result, ok=jnp.asarray(not complaint))


def _breaks(operator: Operator, start: Start, t0: Any, t1: Any) -> Float[Any, " J"]:
    """Where the inputs are discontinuous, and the first features of the formula."""
    features = _features(operator, start.mean, t0, t1) if operator.driven else None
    if features is None:
        return operator.breaks()
    xp = namespace(features, operator)
    return xp.concatenate([operator.breaks(), features])


@jax.jit
def _features(operator: Operator, x: Array, t0: Array, t1: Array) -> Float[Array, " J"] | None:
    watch = stop_gradient(Watch(operator.in_user_variables(), x, t1, t1 - t0))
    return watch.first(stop_gradient(t0), _MOST_FEATURES) if watch.is_needed else None


def _check_step(dt: Any, t0: Any, ts: Any, operator: Operator) -> Any:
    dt = check_number(dt, "dt")
    if not is_traced(dt) and dt <= 0:
        raise ValueError(f"dt must be positive, not {dt:g}")
    if operator.driven and not is_traced(dt, t0, ts):
        latest = max(abs(t0), abs(ts[-1]))
        if latest * jnp.finfo(jnp.result_type(float)).eps > 20 * dt:
            raise ValueError(
                f"times near {latest:g} are too coarse in {jnp.result_type(float)} for steps of "
                f"{dt:g}; count time from a nearer origin, or switch on jax_enable_x64"
            )
    return dt


def _check_dtype(dtype: Any) -> np.dtype:
    if dtype is None or dtype is float:
        return jnp.result_type(float)
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {np.dtype(dtype)}")
    if np.dtype(dtype) == np.float64:
        require_x64()
    return np.dtype(dtype)


def _check_paths(paths: Any, times: int, size: int, dtype: np.dtype) -> int:
    paths = check_count(paths, "paths")
    # The samples are held twice while they are checked, beside the work space of a step.
    needed = paths * size * dtype.itemsize * (2 * times + 10)
    check_memory(needed, f"{paths:,} paths at {times:,} times", "ask for fewer paths or times")
    if paths > MAX_PATHS:
        raise ValueError(f"paths = {paths:,} is past the limit of {MAX_PATHS:,}; use several keys")
    return paths


def _check_key(key: Any) -> PRNGKeyArray:
    dtype, shape = getattr(key, "dtype", object), getattr(key, "shape", None)
    typed = shape == () and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not typed and not (shape == (2,) and dtype == np.uint32):
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0), not {key!r:.60}")
    return key


@partial(jax.jit, static_argnums=(3, 4))
def _begin(
    operator: Operator,
    walls: Walls,
    x: Float[Array, "paths N"],
    times: int,
    dtype: np.dtype,
    key: Array,
) -> Run:
    x = jnp.pad(x.astype(dtype), [(0, padded(len(x)) - len(x)), (0, 0)], mode="edge")
    if operator.geometry.integers:
        x = jnp.where(operator.integers, jnp.clip(jnp.round(x), *count_ends(operator).T), x).astype(
            dtype
        )
    # A Gaussian start may have a negligible tail outside the domain.
    rows = shown(operator, walls, reflect(operator, walls, x.T))
    digits = jnp.zeros_like(rows) if dtype == np.float32 else None
    history = jnp.broadcast_to(rows.T, (times, *x.shape))
    labels, seen = jnp.arange(len(x), dtype=jnp.uint32), jnp.zeros(len(x))
    clocks = Clocks.started(key, labels) if operator.has_rates else None
    return Run(
        labels, Walkers(rows, digits, seen if operator.exit_names else None, clocks), history
    )


@partial(jax.jit, donate_argnums=2, static_argnums=3)
def _advance(course: Course, span: Int[Array, " 2"] | None, run: Run, halved: bool) -> Run:
    def part(shared: tuple[Course, Any], run: Run) -> Run:
        return advance(*shared, run, halved)

    return on_shards(part, axes=Run._make([0, Walkers._make([1, 1, 0, 0]), 1]))((course, span), run)


def _walk(course: Course, run: Run, halved: bool, progress: bool | None) -> Run:
    if is_traced(course, run):
        if course.operator.exit_names or course.operator.has_rates:
            course, run = _without_derivative((course, run))
        return _advance(course, None, run, halved)
    operator, walls, schedule, _ = course
    total, work = int(schedule.strides[-1]), _WORK_PER_CALL[is_accelerated()] * len(devices())
    batch = max(work // (max(len(run.labels), _FEWEST_PATHS) * operator.size), 1)
    batch = 1 if operator.integers.all() and total <= 4 * _EXACT_STEPS else batch
    with progress_bar(progress, 2 * total, "simulate") as bar:
        for first in range(0, total, batch):
            last = min(first + batch, total)
            run = _advance(course, np.array([first, last], np.int32), run, halved)
            jax.block_until_ready(run)
            bar.update(2 * (last - first))
            if (operator.exit_names or operator.has_rates) and _all_absorbed(operator, run):
                return _ended(operator, walls, run, np.searchsorted(schedule.marks[1:], last))
    return run


@jax.custom_jvp
def _without_derivative(arguments: Any) -> Any:
    return arguments


@_without_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> NoReturn:
    raise TypeError(
        "simulate has no derivative for a model with an absorbing end, jumps or killing, since "
        "that of the paths would miss the change in which of them end or jump; differentiate "
        "av.solve or av.first_passage, or take a finite difference with one key"
    )


@jax.jit
def _all_absorbed(operator: Operator, run: Run) -> Bool[Array, ""]:
    return have_ended(operator, run.walkers).all()


@partial(jax.jit, donate_argnums=2)
def _ended(operator: Operator, walls: Walls, run: Run, slot: Int[Array, ""]) -> Run:
    """With the paths where they are, from this asked time on."""
    later = jnp.arange(len(run.history))[:, None, None] >= slot
    x = shown(operator, walls, run.walkers.x).T
    return run._replace(history=jnp.where(later, x, run.history))


def _instability(result: Simulation, dt: float) -> str:
    lost, paths = np.asarray(result.lost), result.samples.shape[1]
    if not lost.any():
        return (
            f"dt = {dt:g} is too long for this drift, or the paths are growing without bound: "
            "Euler's steps are unstable and the samples cannot be trusted. Take a smaller dt."
        )
    first = float(np.asarray(result.ts)[lost > 0][0])
    return (
        f"{lost[-1]:,} of {paths:,} paths blew up or became NaN, the first of them by t = "
        f"{first:g}; the statistics are NaN from there on. Take a smaller dt; if the model takes "
        "a root or a logarithm, give it a domain; or else the equation itself may explode."
    )
