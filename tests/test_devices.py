"""Devices are fixed when JAX starts, so each arrangement runs this file in processes of its own."""

import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import avsga_jax as av
from avsga_jax._ground.devices import spread

RATES = np.linspace(1, 2, 7)


def scale(factor, part):
    return factor * part, jnp.full(len(part), len(part))


def paths(count=101):
    model = av.models.gene(jax.device_put(0.5, jax.local_devices()[-1]))
    return av.simulate(model, av.gaussian(2, 1), [0.1, 0.2], key=jax.random.key(0), paths=count)


def work():
    result = paths()
    scaled, share = spread(scale, 2.0, jnp.arange(7.0))
    ou, rates = av.SDE({"x": "-k*x"}, {"x": 1}, params={"k": 1.0}), {"k": RATES}
    swept = av.sweep(ou, av.gaussian(1.0, 0.1), [1.0], params=rates, components=1)
    last = jax.local_devices()[-1]
    with jax.default_device(last):
        alone = paths().samples, av.sweep(ou, av.point(1.0), [1.0], params=rates, components=1).mean
    assert [each.devices() for each in alone] == [{last}] * 2
    np.testing.assert_allclose(alone[0], result.samples, rtol=1e-12)
    if jax.process_count() == 1:
        assert len(paths(99).samples.addressable_shards[0].data[0]) == 33
    return {
        "swept": swept.mean[:, 0, 0],
        "samples": result.samples,
        "mean": result.mean,
        "scaled": scaled,
        "share": share,
    }


@pytest.mark.slow
@pytest.mark.parametrize(("processes", "devices"), [(1, 3), (2, 2)])
def test_every_arrangement_of_devices_gives_the_same_results(processes, devices, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    workers = [
        subprocess.Popen(
            [sys.executable, __file__, *map(str, [tmp_path, port, processes, devices, rank])],
            env=environment | {"JAX_PLATFORMS": "cpu", "PYTHONWARNINGS": "error::UserWarning"},
        )
        for rank in range(processes)
    ]
    try:
        expected = paths()
        assert [worker.wait(timeout=300) for worker in workers] == [0] * processes
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    for rank in range(processes):
        with np.load(tmp_path / f"{rank}.npz") as got:
            np.testing.assert_allclose(got["samples"], expected.samples, rtol=1e-12)
            np.testing.assert_allclose(got["mean"], expected.mean, rtol=1e-12)
            np.testing.assert_allclose(got["swept"], np.exp(-RATES), atol=1e-4)
            np.testing.assert_array_equal(got["scaled"], 2 * np.arange(7))
            np.testing.assert_array_equal(got["share"], np.ceil(7 / (processes * devices)))


def main(folder, port, processes, devices, rank):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", devices)
    if processes > 1:
        jax.distributed.initialize(
            coordinator_address=f"127.0.0.1:{port}",
            coordinator_bind_address=f"127.0.0.1:{port}",
            cluster_detection_method="deactivate",
            num_processes=processes,
            process_id=rank,
        )
    np.savez(f"{folder}/{rank}.npz", **work())


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
