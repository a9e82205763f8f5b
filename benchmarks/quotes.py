"""Each measured figure in the README and the docs, from the file that has it."""

from collections.abc import Iterator

from .quoting import cells, count, error, number, percent, row, seconds
from .results import read
from .speed import DEFAULT, EULER, FOUND, FROZEN, GRID, MOMENTS, OURS, PATHS, PYPDE

_RANDOM = ("one", "two", "three")
_TIMED_ABOVE = ("gene", "toggle", "passage", "passage-32", "moments")  # by `benchmarks.speed`


def _both(figures: dict) -> str:
    return f"{seconds(figures['warm'])} ({seconds(figures['cold'])})"


def readme() -> Iterator[str]:
    records = [read(f"accuracy-{each}") for each in _RANDOM]
    total, ok = (sum(each[key] for each in records) for key in ("models", "ok"))
    worst = max(each["worst true error over estimate"] for each in records)
    yield f"Of {count(total)} random models in one to three variables, {count(ok)} default solves"
    yield f"at most {number(worst)} times the estimate"
    default, moments, paths = (row("gene", label) for label in (DEFAULT, MOMENTS, EULER))
    yield f"The default call above takes {seconds(default['cold'])} in a new process."
    yield f"takes {seconds(moments['cold'])} at first, and {seconds(moments['warm'])} once compiled"
    yield f"Monte Carlo run takes {seconds(paths['cold'])} in diffrax"
    off = number(read("fitting-treasury")["estimates off, in standard errors"], 1)
    first = seconds(read("compare")["calls"]["treasury"]["now"]["cold"])
    yield f"takes {first}, and matches the exact estimates to {off} standard"


def performance() -> Iterator[str]:
    for part in _grids, _passage, _paths, _first_calls, _scaling, _release:
        yield from part()


def _grids() -> Iterator[str]:
    for name, size in ("gene", "1"), ("toggle", "2"):
        times = (_both(row(name, label, 1e-3)) for label in (FROZEN, FOUND, GRID, PYPDE))
        yield cells(name, size, "1e-3", *times)
    frozen, grid = (_both(row("dumbbell", label, 2e-3)) for label in (FROZEN, GRID))
    yield f"| dumbbell | 3 | 2e-3 | {frozen} | | {grid} | |"
    yield cells("gene", "1", "1e-3", _both(row("gene", OURS, 1e-3)), "as above")
    for text, bound in ("1e-2", 1e-2), ("1e-3", 1e-3):
        yield cells("banana", "2", text, *(_both(row("banana", x, bound)) for x in (OURS, GRID)))
    for size in range(2, 6):
        times = (_both(row("six", label, case=f"six-{size}")) for label in (OURS, GRID))
        yield cells("six", str(size), "1.5e-3", *times)
    pypde, cross = row("banana", PYPDE), row("cross", "fpcross")
    yield f"py-pde's error is still {error(pypde['error'])} after {seconds(pypde['warm'])}."
    yield f"demo takes {seconds(cross['warm'])}, and is off by {number(cross['eta'])} in η and"
    yield f"in η and {number(cross['psi'])} in Ψ."
    ours = row("dumbbell", FROZEN)
    yield f"accurate, with {number(ours['eta'])} and {number(ours['psi'])}."


def _passage() -> Iterator[str]:
    for name, label in ("32 sites", FROZEN), ("default", DEFAULT), ("PyDDM", "PyDDM"):
        figures = row("collapse", label, 1e-3)
        yield f"{name} | {error(figures['error'])} | {_both(figures)} |"


def _paths() -> Iterator[str]:
    rows = {
        "as one state": row("gene", EULER),
        "`av.simulate`, float64": row("gene", PATHS, dtype="float64"),
        "compensated sums": row("gene", PATHS, dtype="float32"),
        "default `solve` at 101 times": row("gene", DEFAULT),
        'the same with `method="moments"`': row("gene", MOMENTS),
        "at the last time": row("gene", OURS, tol=0.03),
    }
    for name, figures in rows.items():
        gains = (number(rows["as one state"][key] / figures[key]) for key in ("warm", "cold"))
        yield "{} | {} | {} ({}) |".format(name, _both(figures), *gains)


def _first_calls() -> Iterator[str]:
    rows = {
        **{f"Heston at ξ = {xi}": row("first", "heston", xi=xi) for xi in (0.3, 0.6)},
        "a toggle switch in molecule counts, over time and stationary": row("first", "counts"),
        "the same by finite volumes in SciPy, in a box chosen by hand": row(
            "first", "counts, SciPy"
        ),
        "gene's wells, hidden in 10 variables": row("large", DEFAULT, case="hidden-10"),
        "the same in 20": row("large", DEFAULT, case="hidden-20"),
        "four variables of which two are bistable, `tol=0.01`": row("large", DEFAULT, tol=0.01),
    }
    for name, figures in rows.items():
        yield f"| {name} | {seconds(figures['cold'])} | {error(figures['error'])} "
    peaks = [each["memory"] / 1e9 for each in rows.values()]
    yield f"peak at {number(min(peaks), 1)} to {number(max(peaks))} GB"


def _scaling() -> Iterator[str]:
    def warm(label: str, **setting: object) -> float:
        return row("scaling", label, **setting)["warm"]

    one, many = warm("solve"), warm("sweep", members=1000)
    yield f"at 101 times takes {seconds(one)}."
    yield cells("time span", number(warm("solve", span=1000) / one))
    yield cells("saved times", number(warm("solve", times=1001) / one))
    growth = number(many / warm("sweep", members=100))
    yield f"from 100 to 1,000 | {growth}, or {seconds(many / 1000)} a member"
    yield cells("paths of `simulate`", number(warm(PATHS, paths=10**6) / warm(PATHS, paths=10**5)))
    gradient = row("scaling", "gradient", differentiate=True)
    yield (
        f"costs {number(gradient['warm'] / warm('gradient'))} solves, and compiling it takes "
        f"{number(gradient['memory'] / 1e9)} GB"
    )


def _release() -> Iterator[str]:
    calls = read("compare")["calls"]
    for name, title in {
        "gene": "the README's gene",
        "toggle": "toggle, a genetic switch",
        "duffing": "duffing, an oscillator",
        "ring": "ring, a noisy limit cycle",
        "function": "a neuron, given as a Python function",
        "ou": "a driven linear model",
        "six": "six, in six variables",
        "stationary": "toggle's stationary density",
        "rates": "the rates of a toggle switch in molecule counts",
        "passage": "a passage between walls that close in",
        "barrier": "a passage over a barrier",
        "gene-40": "gene on 40 sites",
        "passage-32": "the first of those passages on 32 sites",
        "value": "toggle on a lattice under `jit`",
        "gradient": "its `value_and_grad`",
        "sweep": "a sweep of 1,000 genes on 40 sites",
        "moments": 'gene with `method="moments"`',
        "moments-12": "the same with 12 components",
        "moments-gradient": "`value_and_grad` of that under `jit`",
        "moments-second": "a second model of the same degrees",
        "treasury": "the fit of CIR to 14,802 daily rates",
    }.items():
        then, now = calls[name]["then"], calls[name]["now"]
        gains = (number(then[key] / now[key]) for key in ("warm", "cold"))
        yield cells(
            title, "above" if name in _TIMED_ABOVE else _both(now), "{} ({})".format(*gains)
        )
    for title, name, other, words in [
        ("a sweep of 1,000 genes", "sweep-checked", "sweep-50", "the same on 50 sites"),
        ("the stationary gene at 200 levels of noise", "diagram", "diagram-1", "one level"),
        ("`value_and_grad` of gene", "unsized-gene", "moments-gradient", "12 components"),
        ("`value_and_grad` of toggle", "unsized-toggle", "gradient", "a lattice"),
    ]:
        own, fixed = calls[name]["now"], calls[other]["now"]
        costs = (number(own[key] / fixed[key]) for key in ("warm", "cold"))
        yield cells(title, _both(own), "{} ({})".format(*costs), words)
    then, now = (seconds(calls["import"][when]["warm"]) for when in ("then", "now"))
    yield f"takes {now}, and {then} in 0.2."


def accuracy() -> Iterator[str]:
    starts = "point starts | 1e-3", "a wall, point starts | 1e-3", "driven | 1e-2", "1e-3 to 1e-8"
    for part, start in zip((*_RANDOM, "cases"), starts, strict=True):
        found = read(f"accuracy-{part}")
        ratios = (number(found[f"{each} true error over estimate"]) for each in ("worst", "median"))
        worst = number(found["worst true error over tol, where ok"])
        lead = "vanishes, " if part == "one" else ""
        yield f"{lead}{start} {cells(count(found['ok']), worst, ', '.join(ratios))}"
    records = [read(f"accuracy-{part}") for part in _RANDOM]
    moments = [number(each["worst error of a moment over tol, where ok"]) for each in records]
    yield "gave no warning was {}, {} and {} times `tol`".format(*moments)
    yield f"and in {count(sum(each['moments that warn, where ok'] for each in records))} of these"
    truths = "classical laws", "their moments", "two-state formula", "spectral solver", "| formulas"
    for truth, found in zip(truths, read("accuracy-pitfalls").values(), strict=True):
        yield f"{truth} {cells(count(found['ok']), number(found['worst error over that allowed']))}"
    yield from _named_problems()
    names = {"dumbbell": "shear", "lorenz": "with noise", "pair": "Duffing oscillators"}
    for name, found in read("accuracy-paths").items():
        gaps = (percent(max(found[key])) for key in ("means", "covs"))
        figures = error(found["tol"]), error(found["estimate"]), *gaps, seconds(found["seconds"])
        yield f"{names.get(name, name)} {cells(*figures)}"
    for name, found in read("accuracy-networks").items():
        gaps = percent(found["means"]), percent(found["sds"])
        yield cells(f"`{name}`", error(found["estimate"]), *gaps, seconds(found["seconds"]))
    yield f"oscillators stops at an estimate of {error(read('accuracy-chain')['estimate'])},"
    fixed, passage = read("accuracy-fixed"), read("accuracy-passage")
    driven = max(v for k, v in fixed.items() if "-w0" in k and not k.startswith("gene-0.1"))
    yield f"six driven cases are off by at most {error(driven)},"
    yield f"Gene at D = 0.1 is off by {error(fixed['gene-0.1-w0.5, 16'])}."
    yield f"formulas | {error(passage['wiener, 0.001'])}, and {error(passage['wiener, 1e-06'])} at"
    yield cells("the formula", percent(passage["wiener by paths"]))
    low, high, highest = (error(passage[f"kramers, {D}"]) for D in (0.05, 0.02, 0.01))
    yield f"kT | quadrature | {low}; {high} |"
    yield f"flagged | quadrature | {highest} |"
    gap = max(passage[name]["gap in the survival"] for name in ("race", "coloured"))
    yield f"| paths | {error(gap)} in the survival"


def _named_problems() -> Iterator[str]:
    cases = read("accuracy-cases")

    def worst(tol: float, *names: str) -> str:
        rows = [each for each in cases["rows"] if each["tol"] == tol]
        groups = ([r["true"] for r in rows if r["name"].startswith(n)] for n in names)
        return "; ".join(error(max(group)) for group in groups)

    yield f"| at most {worst(1e-3, 'gene')} |"
    yield f"driven soft {cells('1e-6', worst(1e-6, 'gene', 'soft'))}"
    yield f"within {percent(cases['escape rate off'])} | 1e-3 | {worst(1e-3, 'escape')}"
    yield cells("1e-8", worst(1e-8, "gene"))
    yield cells("1e-4", worst(1e-4, "sediment", "feller", "friction"))
    yield f"limit cycle {cells('1e-3', worst(1e-3, 'banana', 'toggle', 'duffing', 'ring'))}"
    yield cells("toggle switch", "1e-6", worst(1e-6, "toggle"))


def fitting() -> Iterator[str]:
    found = read("fitting-treasury")
    off = number(found["estimates off, in standard errors"], 1)
    yield (
        f"estimates within {off} standard errors, "
        f"standard errors within {percent(found['standard errors off'])}, log-likelihood within "
        f"{number(found['log-likelihood off'], 1)}"
    )
    gamma, gain = (number(found["ckls"][key], 3) for key in ("gamma", "gain in log-likelihood"))
    yield f"γ = {gamma}, and a log-likelihood {gain} higher"
    for name, found in read("fitting-starts").items():
        yield (
            f"{'OU on oil prices' if name == 'oil' else 'those rates'}, from 30 guesses up to 100 "
            f"times off | {count(found['reached'])} reach the maximum, and the slowest takes "
            f"{number(found['slowest over that'])} times as long"
        )
    found = read("fitting-coverage")
    covered = map(count, (*found["avsga_jax"]["covered"], found["ok"]))
    yield "three true values {}, {} and {} times, and {} fits are ok".format(*covered)
    yield f"the worst is {number(read('fitting-recovery')['off'])} standard errors off"
    found = read("decisions-monkey")
    for name, words in ("avsga_jax", "a log-likelihood of"), ("PyDDM", "PyDDM reaches"):
        yield f"{words} {number(found[name]['loglik'], 5)} in {seconds(found[name]['seconds'])}"
    found = read("decisions-full")
    worst = number(max(map(abs, found["off"].values())))
    yield f"seven parameters is {worst} standard errors off; {seconds(found['seconds'])}"
    found = read("fitting-speed")
    yield f"the ice core above | {seconds(found['ice core']['cold'])} with its standard errors"
    grid = found["ice core on a grid"]
    yield f"chosen by hand, takes {seconds(grid['cold'])} without them"
    yield f"log-likelihood is off by {number(abs(grid['loglik'] - found['ice core']['loglik']))}"
    few, many = (seconds(found[f"{n} trials"]["cold"]) for n in (200, 20000))
    yield f"own drift | {few} for 200, and {many} for 20,000"
    gains = (number(found["20000 rows"][k] / found["2000 rows"][k]) for k in ("warm", "arrays"))
    yield "rows take {} times the time and {} times the memory".format(*gains)
    worst = read("fitting-profiles")["worst, of the distance from the estimate"]
    yield f"their ends are within {percent(worst)} of the exact ones"
    found = read("decisions-collapsing")
    covered = map(count, (*found["covered"].values(), found["ok"]))
    yield "four true values {}, {}, {} and {} times, and {} fits are ok".format(*covered)
    found = read("fitting-sparse")
    yield cells("avsga_jax", error(found["cir"]["avsga_jax"]), error(found["benes"]))
    peers = ("ShojiOzaki", "AitSahalia", "Euler", "Kessler")
    yield "Kessler | " + ", ".join(number(found["cir"][f"pymle, {peer}"]) for peer in peers)


def backward() -> Iterator[str]:
    titles = "10 starts", "10,000 starts", "to `tol`", "641 points", "spots", "deltas", "vegas"
    for title, found in zip(titles, read("backward").values(), strict=True):
        yield f"{title} {cells(_both(found), error(found['error']))}"


def monte_carlo() -> Iterator[str]:
    found = read("paths")
    one, twelve = (seconds(found["first call"][key]) for key in ("one", "twelve"))
    yield f"takes {one} with one positive variable, and {twelve} with twelve"
    short, long = found["gradient"]
    yield f"that of {count(round(short['states']))} states for {count(short['steps'])} steps"
    yield f"and of {count(round(long['states']))} for {count(long['steps'])}"
    for kind, errors in found["marginals"].items():
        yield cells(kind, number(errors["true"]), number(errors["estimated"]))


def jumps() -> Iterator[str]:
    words = "stationary state", "over time", "and rates", "10⁴ molecules", "to 10⁸", "11 times"
    for word, found in zip(words, read("jumps-speed").values(), strict=True):
        yield f"{word} {cells(*(seconds(each['call']) for each in found.values() if each))}"
    for kind, found in read("jumps-record").items():
        yield cells(
            kind, count(found["models"]), count(found["ok"]), error(found["worst over tol"])
        )


PAGES = {
    "README.md": readme,
    "docs/performance.md": performance,
    "docs/accuracy.md": accuracy,
    "docs/jumps.md": jumps,
    "docs/fitting.md": fitting,
    "docs/backward.md": backward,
    "docs/monte-carlo.md": monte_carlo,
}
