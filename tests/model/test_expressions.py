import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from avsga_jax._model.expressions import Expression

VALUES = {"x": 1.5, "lambda": 2.0, "gamma": 3.0, "E": 5.0, "κ": 7.0, "y₁": 11.0, "if": 13.0}


def parse(text):
    return Expression.parse(text, tuple(VALUES), "the drift of x")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^2 + 1", 3.25),
        ("-x^2", -2.25),
        ("2^3^2", 512),
        ("x**-1/2*3", 1),
        ("1 - 2 - x - 4", -6.5),
        ("lambda*gamma + E*κ - y₁ + if", 43),
        ("1e-1 + .5 + 2. + 1_000 + 07", 1009.6),
        ("  x\n  − 2·x² + x⁻¹", 1.5 - 4.5 + 1 / 1.5),
        ("sin(pi/2) + max(x, 2) + pow(x, 2) + 2^x", 5.25 + 2**1.5),
        ("sech(x)*cosh(x) + ln(exp(x))", 2.5),
        ("x^0.5 * x^-0.5 * x^1.5", 1.5**1.5),
        ("+".join(["x"] * 1000), 1500),
        (np.float32(0.5), 0.5),
    ],
    ids=lambda value: str(value)[:20],
)
def test_values(text, expected):
    assert parse(text)(VALUES) == pytest.approx(expected, rel=1e-14)


def test_random_expressions_agree_with_direct_arithmetic():
    rng = np.random.default_rng(0)

    def grow(depth):
        if depth == 0:
            name = rng.choice([*VALUES, "0.25", "3"])
            return name, VALUES.get(name) or float(name)
        (a, p), (b, q) = grow(depth - 1), grow(rng.integers(depth))
        return [
            (f"{a} + {b}", p + q),
            (f"{a} - ({b})", p - q),
            (f"-({a})*({b})", -p * q),
            (f"({a})/(1 + ({b})^2)", p / (1 + q * q)),
        ][rng.integers(4)]

    for _ in range(200):
        text, expected = grow(4)
        assert math.isclose(parse(text)(VALUES), expected, rel_tol=1e-9, abs_tol=1e-9)


@pytest.mark.parametrize("text", ["x^2", "x^2.0", "x^-2", "x^(1+1)", "pow(x, 6/2)"])
def test_whole_powers_stay_whole(text):
    jaxpr = jax.make_jaxpr(lambda x: parse(text)({"x": x}))(jnp.ones(()))
    assert [equation.primitive.name for equation in jaxpr.eqns] == ["integer_pow"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lamda*x", "did you mean 'lambda'"),
        ("tahn(x)", "did you mean 'tanh'"),
        ("gamma(1 - x)", r"gamma\*"),
        ("sin", "call it"),
        ("sin(x, x)", "takes 1"),
        ("2x", "arithmetic"),
        ("(x)(x)(x)", "arithmetic"),
        ("sin(*x)", "arithmetic"),
        ("sin(**x)", "arithmetic"),
        ("", "arithmetic"),
        ("x, x", "arithmetic"),
        ("x // 2", "arithmetic"),
        ("x > 0", "arithmetic"),
        ("x.real", "arithmetic"),
        ("x[0]", "arithmetic"),
        ("x # - 1", "arithmetic"),
        ("x if x else 0", "arithmetic"),
        ("print('x')", "arithmetic"),
        ("9^9^9^9", "overflows"),
        ("1e999", "overflows"),
        ("x/(1 - 1)", "zero"),
        ("(-8)^(1/3)", "not real"),
        ("x^1000000", "limit of 100"),
        ("(" * 1000 + "x" + ")" * 1000, "limit of 50"),
        ("-" * 4000 + "x", "limit of 50"),
        ("x^" * 2000 + "x", "limit of 50"),
        ("x+" * 10**6 + "x", "limit of 5000"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_refused(text, message):
    with pytest.raises(ValueError, match=f"in the drift of x.*{message}"):
        parse(text)
