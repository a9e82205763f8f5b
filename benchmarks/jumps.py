"""Jumps and counts: first calls beside SciPy scripts, and a record of random models.

python -m benchmarks.jumps [speed] [record]
"""

import json
import os
import subprocess
import sys
import time

from . import results

# Each script is timed in a new process, after its imports. The peers' boxes are chosen by hand.
_OURS = """
import jax
jax.config.update("jax_enable_x64", True)
import numpy as np, avsga_jax as av
from tests.jumping import *
av.solve, av.stationary, av.rates, av.reactions
"""
_SCIPY = """
import numpy as np, scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import eigs, spsolve

def births_and_deaths(up, down, step=1):
    return sp.diags_array([up[:-step], -up - down, down[step:]], offsets=[-step, 0, step])

def stationary(A, usual):
    pinned = 1.0 * (np.arange(A.shape[0]) == usual)
    p = spsolve((sp.diags_array(pinned) - A).tocsc(), pinned)
    return p / p.sum()
"""
_CALLS = {
    "telegraph": (
        "answer = av.stationary(av.reactions(TELEGRAPH)).cov[1, 1] / 104.1549",
        """g, m = np.indices((2, 70)).reshape(2, -1) * 1.0
A = births_and_deaths(30 * g * (m < 69), m) + births_and_deaths(0.5 * (1 - g), 0.8 * g, 70)
p = stationary(A, 0)
answer = (p @ m**2 - (p @ m) ** 2) / 104.1549""",
    ),
    "schlogl": (
        "answer = av.solve(av.reactions(SCHLOGL), av.point(250), [4.0]).mean[0, 0] / 309.8847",
        """x = np.arange(850.0)
up, down = 0.015 * x * (x - 1) + 200, x * (x - 1) * (x - 2) / 60000 + 3.5 * x
A = births_and_deaths(up * (x < 849), down)
A, first = A.tocsc(), 1.0 * (x == 250)
found = solve_ivp(lambda t, p: A @ p, (0, 4), first, "BDF", [4], jac=A, rtol=1e-3, atol=1e-6)
answer = found.y[:, 0] @ x / 309.8847""",
    ),
    "counts": (
        """model = av.reactions(COUNTS)
answer = av.stationary(model).mean[0] / 39.10549 * av.rates(model)[0].real / 0.0277383""",
        """a, b = np.indices((130, 130)).reshape(2, -1) * 1.0
A = births_and_deaths((2 + 72000 / (900 + b**2)) * (a < 129), a, 130)
A = (A + births_and_deaths((2 + 72000 / (900 + a**2)) * (b < 129), b)).tocsc()
rates = np.sort(-eigs(A, 4, sigma=0.01, return_eigenvectors=False).real)
answer = stationary(A, 60 * 130 + 17) @ a / 39.10549 * rates[1] / 0.0277383""",
    ),
    **{
        f"crowd {size}": (
            f"""found = av.solve(crowd({size}), av.point(0), [0.1, 1, 5])
answer = found.cov[-1, 0, 0] / {size} / (1 - np.exp(-5))""",
            None,
        )
        for size in ("1e4", "1e8")
    },
    "expression": (
        """found = av.solve(av.reactions(EXPRESSION), av.point([0, 0, 0]), np.linspace(0, 20, 11))
answer = found.mean[-1, 1] / (20 * 0.5 / 1.3)""",
        None,
    ),
}


def _timed(imports: str, script: str) -> dict[str, float]:
    timed = f"import time\nbegan = time.perf_counter()\n{script}\nanswer = float(answer)"
    source = f"{imports}\n{timed}\nprint([time.perf_counter() - began, abs(answer - 1)])"
    began, settings = time.perf_counter(), os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "False"}
    call, error = json.loads(subprocess.check_output([sys.executable, "-c", source], env=settings))
    return {"call": call, "process": time.perf_counter() - began, "error": error}


def speed() -> dict:
    return {
        name: {"ours": _timed(_OURS, ours), "scipy": peer and _timed(_SCIPY, peer)}
        for name, (ours, peer) in _CALLS.items()
    }


def record() -> dict:
    import jax

    from tests.jumping import KINDS, tried

    jax.config.update("jax_enable_x64", True)
    found = {}
    for kind, (_, count) in KINDS.items():
        rows = [tried(kind, seed) for seed in range(count)]
        errors = [error for ok, error in rows if ok]
        found[kind] = {"models": count, "ok": len(errors), "worst over tol": max(errors) / 1e-3}
        print(kind, found[kind], flush=True)
    return found


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed", "record"]:
        results.write(f"jumps-{part}", {"speed": speed, "record": record}[part]())
