"""Arguments, the process's settings and exit status. JAX is imported after the arguments."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from .._files.version import version
from .._ground.errors import SolveError
from .interrupt import promptly

OK, BAD_INPUT, INACCURATE, FAILED, INTERRUPTED = 0, 2, 3, 4, 130

_STATUS = f"""\
exit status:
  {OK}  the result is ok
  {BAD_INPUT}  bad input
  {INACCURATE}  there is a result, but it is not ok: the tolerance was missed, Monte Carlo
     disagrees, or the fit did not converge
  {FAILED}  time stepping failed
"""
_MODEL = """\
a model file:
  [drift]
  x = "kappa*(mu - x)"
  [noise]
  x = "sigma"
  [params]
  kappa = 0.5
  mu = 4.0
  sigma = 0.4
"""
_SOLVE = """\
  [start]
  mean = [3.0]
  cov = [0.1]
  [solve]
  t1 = 10.0

"""
_STATIONARY = """\
  [stationary]
  tol = 1e-4

"""
_PASSAGE = """\
  [model]
  domain = { x = [-inf, 4.5] }
  absorb = { x = "high" }
  [start]
  point = [3.0]
  [passage]
  until = 100.0

"""
_FIT = """\
  [fit]
  time = "Date"
  unit = "year"
  columns = ["Rate"]
  free = ["kappa", "mu", "sigma"]
  positive = ["kappa", "sigma"]

"""


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    try:
        with promptly(_interrupted):
            configure()
            return run(arguments)
    except KeyboardInterrupt:
        return _interrupted()


def _interrupted() -> int:
    print("avsga: interrupted", file=sys.stderr, flush=True)
    return INTERRUPTED


def run(arguments: argparse.Namespace) -> int:
    """Carry out one command, with JAX as it is set."""
    command = import_module(f".{arguments.command}", __package__)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        # A full disk under the cache, or a name that the font lacks, does not touch the result.
        warnings.filterwarnings("ignore", r".*persistent compilation cache|Glyph \d+")
        warnings.showwarning = _show_warning
        try:
            with import_module(".device", __package__).using(arguments.device):
                report = command.run(arguments)
        except OSError as error:
            cause = f"{error.filename}: {error.strerror}" if error.filename else error
            return _fail(cause, BAD_INPUT)
        except (ValueError, TypeError) as error:
            return _fail(error, BAD_INPUT)
        except SolveError as error:
            return _fail(error, FAILED)
    try:
        print(report.json() if arguments.json else report.text, flush=True)
    except BrokenPipeError:  # as under `| head`; without this Python complains again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return OK if report.figures["ok"] else INACCURATE


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="avsga",
        description="Probability densities of stochastic differential equations.",
        epilog=_STATUS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=version())
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, job: str, example: str, out: str | None = None) -> argparse.ArgumentParser:
        command = commands.add_parser(
            name,
            help=job,
            description=f"{job[0].upper()}{job[1:]}.",
            epilog=example + _STATUS,
            formatter_class=top.formatter_class,
        )
        default = f"default: {out}" if out else "without it none are written"
        command.add_argument(
            "--out", type=Path, default=out, metavar="DIR", help=f"the folder for files ({default})"
        )
        command.add_argument("--json", action="store_true", help="print one JSON object")
        command.add_argument(
            "--device", metavar="NAME", help="cpu, gpu, or one such as gpu:1 (default: JAX's own)"
        )
        return command

    solve = add("solve", "find the density of a model over time", _MODEL + _SOLVE)
    stationary = add("stationary", "find the density that a model settles to", _MODEL + _STATIONARY)
    passage = add("passage", "find when and where a model is absorbed", _MODEL + _PASSAGE)
    fit = add("fit", "fit a model's parameters to a series, or to trials", _MODEL + _FIT)
    for command in solve, stationary, passage, fit:
        command.add_argument("model", type=Path, metavar="MODEL.toml")
    for command in solve, passage:
        command.add_argument("--check", action="store_true", help="compare with Monte Carlo")
    fit.add_argument("data", type=Path, metavar="DATA.csv")
    paper = add("paper", "reproduce the figures of Chu and Hasegawa's paper", "", out="out")
    paper.add_argument(
        "--full", action="store_true", help="use the paper's 100,000 paths at dt = 0.001"
    )
    return top


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(f"avsga: warning: {message}", file=sys.stderr)


def _fail(cause: object, status: int) -> int:
    print(f"avsga: error: {cause}", file=sys.stderr)
    return status


def configure() -> None:
    # Equinox's run-time checks are host callbacks, and JAX caches no program that has one.
    os.environ.setdefault("EQX_ON_ERROR", "nan")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # a GPU may be shared
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a Greek name in a narrow code page
    from .._ground.setup import setup

    setup()
