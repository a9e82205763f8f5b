"""The settings of JAX that suit this package."""

import jax

from . import cache


def setup() -> None:
    """Switch on float64, which the solver needs, and keep compiled programs between processes.

    Call it first. They are kept in `avsga_jax` under your cache folder, up to 1 GiB, or in the
    folder that JAX has been given. Importing the package changes no setting.
    """
    jax.config.update("jax_enable_x64", True)
    cache.switch_on()
