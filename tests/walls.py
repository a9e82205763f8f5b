"""Models with absorbing ends and angles, and their formulas. Each serves many tests, so that few
programs are compiled."""

import numpy as np
from scipy import integrate, special

import avsga_jax as av

BOTH, HIGH = {"x": "both"}, {"x": "high"}


def wiener(mu=1.0, b=1.0):
    return av.SDE({"x": "mu"}, 1, params={"mu": mu, "b": b}, domain={"x": (-1, "b")}, absorb=BOTH)


def wiener_formulas(mu, b, x, xp=np):
    """The probability of the high end, and the mean time."""
    high = xp.expm1(-2 * mu * (x + 1)) / xp.expm1(-2 * mu * (b + 1))
    return xp.array([high, (high * (b + 1) - (x + 1)) / mu])


def wiener_pdf(t, mu=1.0, x=0.2):
    """At the low and the high end of (−1, 1), by images."""
    t, turns = np.asarray(t)[..., None, None], 4.0 * np.arange(-30, 31)
    gaps = np.array([[1 + x], [1 - x]])
    free = (gaps + turns) * np.exp(-((gaps + turns) ** 2) / (2 * t)) / np.sqrt(2 * np.pi * t**3)
    return np.sum(free * np.exp(mu * gaps * [[-1], [1]] - mu**2 * t / 2), axis=-1)


def collapse(**params):
    known = {"mu": 1.2, "leak": 10.0, "b": 0.8, "r": 0.8} | params
    ends = "-b*exp(-r*t)", "b*exp(-r*t)"
    return av.SDE({"x": "mu - leak*x"}, 1, params=known, domain={"x": ends}, absorb=BOTH)


def threshold(a=0.0, b=0.0, c=0.0, D=0.5):
    """`f = a + bx + cx³`, absorbed at 1 and open below."""
    known, domain = {"a": a, "b": b, "c": c, "D": D}, {"x": (None, 1)}
    return av.SDE({"x": "a + b*x + c*x^3"}, "sqrt(2*D)", params=known, domain=domain, absorb=HIGH)


def threshold_mean(x, a, b, c, D):
    """By Pontryagin's double integral."""
    y = np.linspace(-6, 1, 140_001)
    potential = -(a * y + b * y**2 / 2 + c * y**4 / 4) / D
    potential = np.minimum(potential - potential.min(), 600)
    inner = np.exp(potential) * integrate.cumulative_trapezoid(np.exp(-potential), y, initial=0)
    return (
        np.interp(x, y, integrate.cumulative_trapezoid(inner[::-1], -y[::-1], initial=0)[::-1]) / D
    )


def spiking(mu, sigma, peak):
    """The exponential integrate-and-fire neuron, in mV and ms."""
    drift = {"x": "(mu - (x + 65) + 3*exp((x + 53)/3))/20"}
    known, domain = {"mu": mu, "sigma": sigma, "peak": peak}, {"x": (None, "peak")}
    return av.SDE(drift, "sigma*sqrt(0.1)", params=known, domain=domain, absorb=HIGH)


def spiking_mean(mu, sigma, peak):
    """From −65, by `D T″ + f T′ = −1` with f constant in each small cell."""
    x, h = np.linspace(-110, peak, 1000 * (peak + 110) + 1, retstep=True)
    x, D = x[1:] - h / 2, sigma**2 / 20
    rises = (mu - (x + 65) + 3 * np.exp((x + 53) / 3)) / 20 * h / D
    slopes = [0.0]
    for rise in rises:
        slopes.append(slopes[-1] * np.exp(-rise) + special.exprel(-rise) * h / D)
    return np.trapezoid(slopes[45_000:], dx=h)


def extinction(absorb="low"):
    options = {"calculus": "ito", "domain": {"n": (0, None)}, "absorb": absorb and {"n": absorb}}
    return av.SDE({"n": "0.2*n"}, "sqrt(1.8*n)", **options)


def race():
    drift = {"a": "1.2 - 0.3*a - 0.4*b", "b": "1 - 0.3*b - 0.4*a"}
    domain, absorb = dict.fromkeys(drift, (None, 1)), dict.fromkeys(drift, "high")
    return av.SDE(drift, 0.5, domain=domain, absorb=absorb)


def coloured():
    drift, noise = {"x": "0.8 - x + y", "y": "-2*y"}, {"x": 0.3, "y": 0.6}
    return av.SDE(drift, noise, domain={"x": (None, 1)}, absorb=HIGH)


def washboard(force=0.8, depth=1.0, D=0.2):
    known, domain = {"force": force, "depth": depth, "D": D}, {"phi": (0, "2*pi")}
    drift = {"phi": "force - depth*sin(phi)"}
    return av.SDE(drift, "sqrt(2*D)", params=known, domain=domain, periodic=["phi"])


def wrapped_normal(x, mean, variance):
    offsets = (np.asarray(x) - mean)[..., None] + 2 * np.pi * np.arange(-200, 201)
    variance = np.asarray(variance)[..., None]
    return np.sum(np.exp(-(offsets**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance), axis=-1)


def maier():
    """Maier and Stein's drift, which has no potential, between two walls short of its wells."""
    drift = {"x": "x - x^3 - 4*x*y^2", "y": "-(1 + x^2)*y"}
    return av.SDE(drift, "sqrt(0.1)", domain={"x": (-0.8, 0.8)}, absorb=BOTH)
