"""The settings of JAX that suit this package."""

import jax

from . import cache


def setup() -> None:
    """Switch on float64, which the solver needs, and keep compiled programs between processes.

    Call it before any computation, and after your own settings of JAX's cache. Programs are kept
    in the folder that JAX has been given, or else under `avsga_jax` in your cache folder, up to
    1 GiB. A folder that others can write to is not used. Importing the package changes no setting.
    """
    jax.config.update("jax_enable_x64", True)
    cache.switch_on()
