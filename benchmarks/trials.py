"""Timing a job in a new process, so that its first call is cold and its memory is its own."""

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import jax

Row = dict[str, Any]

_REPEATS = 20
_REPEAT_SECONDS = 0.5  # warm calls are repeated until they have taken this long

# Each trial is forked from a server that has imported these, and has touched no device.
_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["diffrax", "jax", "tests.cases"])


class Job(NamedTuple):
    """`call()` is timed, and `judge(result)` gives figures such as the true `error`.

    If the call is only a part of the work, the whole is `scale` times as long.
    """

    call: Callable[[], Any]
    judge: Callable[[Any], Row] = lambda result: {}
    scale: float = 1.0


@dataclass(frozen=True)
class Trial:
    """The job `maker(**setting)`, where `maker` is `"module.function"` in `benchmarks.solvers`.

    `variants` are changes to the setting that share its compiled code, and so its process.
    With `warm` false the job compiles nothing, and is called once.
    """

    label: str
    maker: str
    setting: Row = field(default_factory=dict)
    variants: Sequence[Row] = ({},)
    warm: bool = True
    limit: float = 90.0  # seconds


def run(trial: Trial) -> list[Row]:
    """A row for each variant. What fails, is missing or takes too long is a row with `failure`."""
    reader, writer = _PROCESSES.Pipe(duplex=False)
    process = _PROCESSES.Process(target=_work, args=(trial, writer))
    process.start()
    writer.close()
    deadline, rows = time.monotonic() + trial.limit, []
    try:
        for variant in trial.variants:
            figures = _receive(reader, deadline)
            rows.append({"label": trial.label, "setting": trial.setting | variant, **figures})
            if "failure" in figures and time.monotonic() > deadline:
                break
    finally:
        process.kill()
        process.join()
    return rows


def elsewhere(fn: Callable[[], Any]) -> Any:
    """`fn()` in a new process. A process that once asks JAX for a GPU keeps most of its memory."""
    with _PROCESSES.Pool(1) as pool:
        return pool.apply(fn)


def _receive(reader: Connection, deadline: float) -> Row:
    try:
        ready = reader.poll(max(deadline - time.monotonic(), 0))
        return reader.recv() if ready else {"failure": "out of time"}
    except EOFError:
        return {"failure": "the process died"}


def _work(trial: Trial, writer: Connection) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore")  # a solve's own verdict is recorded as `ok`
    for figures in _measure_all(trial):
        writer.send(figures)


def _measure_all(trial: Trial) -> Iterator[Row]:
    module, function = trial.maker.split(".")
    compiling = None
    for variant in trial.variants:
        try:
            maker = getattr(import_module(f"benchmarks.solvers.{module}"), function)
            figures = measure(maker(**trial.setting | variant), trial.warm)
        except ModuleNotFoundError as error:
            yield {"failure": f"{error.name} is not installed"}
        except (ArithmeticError, RuntimeError, ValueError) as error:
            yield {"failure": f"{type(error).__name__}: {error}"[:200]}
        else:
            if compiling is None:
                compiling = max(figures["cold"] - figures["warm"], 0)
            else:
                figures["cold"] += compiling
            yield figures


def measure(job: Job, warm: bool) -> Row:
    """The first call's time and, if `warm`, the best of later ones, in this process."""
    result, first = _time(job.call)
    times = [] if warm else [first]
    while warm and len(times) < _REPEATS and sum(times) < _REPEAT_SECONDS:
        del result  # or the peak would count two results
        result, seconds = _time(job.call)
        times.append(seconds)
    best = min(times)
    figures = {"cold": first + (job.scale - 1) * best, "warm": job.scale * best}
    return figures | {"scale": job.scale, **_memory()} | job.judge(result)


def _time(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - began


def _memory() -> Row:
    """Peak bytes of this process or its children, and of the device where it has its own."""
    unit = 1 if sys.platform == "darwin" else 1024
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    peaks = {"memory": unit * max(usage.ru_maxrss for usage in usages)}
    if device := jax.local_devices()[0].memory_stats():
        peaks["device_memory"] = device["peak_bytes_in_use"]
    return peaks
