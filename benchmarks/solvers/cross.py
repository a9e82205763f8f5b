"""fpcross: tensor trains with cross approximation, on its own demo of the dumbbell."""

import fpcross

from ..problems import DUMBBELL
from ..trials import Job


def dumbbell() -> Job:
    def call() -> fpcross.EquationDum:
        equation = fpcross.EquationDum()
        equation.init()
        fpcross.FPCross(equation, with_log=False).solve()
        return equation

    def judge(equation: fpcross.EquationDum) -> dict:
        found = {"eta": equation.eta_list[-1], "psi": equation.psi_list[-1]}
        return {name: float(abs(found[name] - DUMBBELL[name])) for name in DUMBBELL}

    return Job(call, judge)
