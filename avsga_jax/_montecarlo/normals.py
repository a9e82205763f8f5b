"""Random numbers that are addressed by path and step. They are most of a simulation's cost.

`jax.random.normal` hashes in a loop that the CPU compiler cannot fuse, and spends a whole hash
and an inverse error function on each number. Here the same hash is written out, so that it fuses
with the Euler step, and Box and Muller's transform makes two numbers of it. They are float32
whatever the paths' type: rounding them by 1e-7 is far below any sampling error, the tails reach
6.6 standard deviations, and both types follow the same paths.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def threefry(key: UInt32[Array, " 2"], a: Array, b: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds, JAX's own generator: 64 random bits for the counter (a, b)."""
    words = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    a, b = a + words[0], b + words[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = a ^ ((b << bits) | (b >> (32 - bits)))
        a, b = a + words[group % 3], b + (words[(group + 1) % 3] + group)
    return a, b


def normal_pair(
    key: UInt32[Array, " 2"], path: Array, counter: Array
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Two independent standard normals that depend on nothing but the three arguments."""
    a, b = threefry(key, path, counter)
    # The angle covers half a turn; a's last bit, as the radius's sign, gives the other half.
    radius = jnp.sqrt(-2 * jnp.log(_midpoint(a >> 1) * 2.0**-31))
    radius = jnp.where(a & 1, radius, -radius)
    angle = _midpoint(b) * (math.pi * 2.0**-32)
    return radius * _alternating(angle, 0), radius * angle * _alternating(angle, 1)


def uniform_pair(
    key: UInt32[Array, " 2"], path: Array, counter: Array
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The same of two uniform numbers in (0, 1]."""
    a, b = threefry(key, path, counter)
    return _midpoint(a >> 1) * 2.0**-31, _midpoint(b >> 1) * 2.0**-31


def _midpoint(bits: Array) -> Array:
    return bits.astype(jnp.int32).astype(jnp.float32) + 0.5


def _alternating(x: Array, offset: int) -> Array:
    """`Σ (−x²)ᵏ/(2k + offset)!`: cos x or sin(x)/x on |x| ≤ π/2, without a library call."""
    total = jnp.zeros_like(x)
    for k in reversed(range(7)):
        total = 1 / math.factorial(2 * k + offset) - total * (x * x)
    return total
