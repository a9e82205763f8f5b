import jax
import jax.numpy as jnp
import numpy as np
import pytest

from avsga_jax._ground import checks
from avsga_jax._ground.memory import check_memory
from avsga_jax._ground.progress import progress_bar


@pytest.mark.parametrize(
    ("ts", "t0", "message"),
    [
        ([0, 2, 1], 0, r"ts\[2\] = 1 follows 2"),
        ([1, 1], 0, "increasing"),
        ([0, np.nan], 0, "finite"),
        ([1.0], np.inf, "finite"),
        ([], 0, "non-empty"),
        ([[1, 2]], 0, "shape"),
        ([1, 2], 1.5, "before the start"),
        ([1, 2], [0, 1], "one number"),
    ],
)
def test_bad_times_are_named(ts, t0, message):
    with pytest.raises(ValueError, match=message):
        checks.check_times(ts, t0)


def test_traced_times_are_flagged():
    judge = jax.jit(lambda ts, t0: checks.times_ok(*checks.check_times(ts, t0)))
    assert judge(jnp.array([0.0, 1.0]), 0.0)
    for ts in ([1.0, 0.5], [-1.0, 1.0], [0.0, np.inf], [np.nan, 1.0]):
        assert not judge(jnp.array(ts), 0.0)


@pytest.mark.parametrize("value", ["1.5", None, 1j, {"a": 1}])
def test_only_real_numbers_pass(value):
    with pytest.raises(TypeError, match="real numbers"):
        checks.as_floats(value, "x")


def test_suggestions():
    assert checks.suggest("kapa", ["mu", "kappa"]) == "; did you mean 'kappa'?"
    assert checks.suggest("d", ["K", "D"]) == "; did you mean 'D'?"
    assert "mu, kappa" in checks.suggest("z", ["mu", "kappa"])


def test_float64_off_quotes_the_line_to_add():
    checks.require_x64()
    with jax.enable_x64(False), pytest.raises(ValueError, match='"jax_enable_x64", True'):
        checks.require_x64()


def test_memory_is_checked():
    check_memory(1e6, "a little", "")
    with pytest.raises(ValueError, match=r"a lot would need .* GiB.*ask for less"):
        check_memory(1e18, "a lot", "ask for less")


@pytest.mark.parametrize("progress", [True, False, None])
def test_a_bar_goes_to_stderr_and_only_when_wanted(progress, capsys):
    with progress_bar(progress, 2, "working") as bar:
        bar.update(2)
    out, err = capsys.readouterr()
    assert not out
    assert ("working" in err) == bool(progress)
