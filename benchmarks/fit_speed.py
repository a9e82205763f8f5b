"""How long fits take, beside a grid in SciPy, and how likelihoods grow with the data.

python -m benchmarks.fit_speed
"""

from tests import series

from . import results, trials
from .trials import Trial

TRIALS = [
    *[Trial("ice core", "fits.ice_core", warm=False)] * series.DATA.exists(),
    *[Trial("ice core on a grid", "fits.ice_core_on_grid", warm=False)] * series.DATA.exists(),
    *(Trial(f"{n} trials", "fits.conditions", {"trials": n}) for n in (200, 20_000)),
    *(Trial(f"{n} rows", "fits.rows", {"count": n}) for n in (2000, 20_000)),
]

if __name__ == "__main__":
    figures = {}
    for trial in TRIALS:
        (figures[trial.label],) = trials.run(trial)
        print(figures[trial.label], flush=True)
    results.write("fitting-speed", figures)
