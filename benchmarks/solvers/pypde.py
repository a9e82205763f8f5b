"""py-pde: second-order finite differences, through its own operators and steppers."""

from functools import cache

import numpy as np
import pde
from scipy import ndimage

from ..problems import Estimate, Fields, box, fields, last_error, problem, push
from ..trials import Job

_TABLE = 4000  # intervals in the table of the drive
_ABSORBING = {"value": 0}


class FokkerPlanck(pde.PDEBase):
    """A hand-written rate, which compiles sooner and runs faster than one given as text."""

    def __init__(self, equation: Fields, pushes: np.ndarray, span: float) -> None:
        super().__init__()
        self.equation, self.pushes, self.span = equation, pushes, span

    def evolution_rate(self, state, t=0):
        raise NotImplementedError("only the compiled backends are timed")

    def make_evolution_rate(self, state, backend):
        def operator(name):
            return state.grid.make_operator(name, bc=_ABSORBING, backend=backend)

        f, D = (np.ascontiguousarray(field) for field in self.equation[1:])
        divergence = operator("divergence")
        if D.ndim > 2:
            inner = operator("tensor_divergence")
            return lambda p, t: divergence(inner(D * p) - f * p)
        laplace, strength = operator("laplace"), D[0, 0]
        if not self.pushes.any():
            return lambda p, t: strength * laplace(p) - divergence(f * p)
        table, step = np.append(self.pushes, self.pushes[-1]), self.span / _TABLE

        def driven(p, t):
            i = min(int(t / step), _TABLE)
            drive = table[i] + (t / step - i) * (table[i + 1] - table[i])
            return strength * laplace(p) - divergence((f + drive) * p)

        return driven


def solve(case: str, cells: list[int], margin: float, backend: str, **stepping: float) -> Job:
    """Euler steps of `dt`, or with `rtol` SciPy's LSODA, told that the Jacobian is tridiagonal."""
    truth = problem(case)
    span, ends = truth.ts[-1], box(truth, margin)
    grid = pde.CartesianGrid(ends, cells)
    equation = fields(truth, grid.axes_coords)
    rate = FokkerPlanck(equation, push(truth, np.linspace(0, span, _TABLE + 1)), span)
    if "rtol" in stepping:
        options = {"method": "LSODA", "lband": 1, "uband": 1, "atol": stepping["rtol"] / 10}
        solver = pde.ScipySolver(rate, backend=backend, rtol=stepping["rtol"], **options)
    else:
        solver = pde.EulerSolver(rate, backend=backend)

    @cache  # `solve` would compile anew on each call
    def stepper():
        return solver.make_stepper(pde.ScalarField(grid), stepping.get("dt"))

    def call() -> np.ndarray:
        state = pde.ScalarField(grid, equation.start.copy())
        stepper()(state, 0.0, span)
        return state.data

    def judge(values: np.ndarray) -> dict:
        def pdf(points: np.ndarray) -> np.ndarray:
            places = (points - ends[:, 0]) / grid.discretization - 0.5
            return ndimage.map_coordinates(values, places.T, order=3, mode="grid-constant")

        return {"error": last_error(truth, Estimate(pdf))}

    return Job(call, judge)
