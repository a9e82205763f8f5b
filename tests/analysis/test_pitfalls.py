"""The first few of the random problems that `benchmarks.accuracy pitfalls` records."""

import pytest

from tests import pitfalls


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "family",
    [
        pytest.param(x, marks=[pytest.mark.slow] * (x is pitfalls.gradient))
        for x in pitfalls.FAMILIES
    ],
)
def test_a_default_call_is_ok_and_right(family, seed):
    ok, error = pitfalls.judged(family, seed)
    assert ok and error < 1
