"""Several devices and processes trace the same photons as one. Run as a script, this is a child."""

import json
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxade as ja
from jaxade.montecarlo import _simulate


def outcome(**options):
    slab = ja.Slab(ja.Medium((1.0, 2.0, 3.0), g=0.3, mua=0.2, n=1.4), 2.0)
    edges = 0, 0.01, 0.02, 0.04, 0.1
    result = ja.montecarlo.simulate(slab, 10_001, key=jax.random.key(0), t_edges=edges, **options)
    return [result.events, result.reflectance, *np.ravel(result.transmitted("t"))]


def child(port, rank):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_disable_most_optimizations", True)  # each device compiles its own loop
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    alone = outcome(devices=jax.local_devices()[:1])
    trace_photons, shares = _simulate.trace_photons, {}

    def spy(experiment, edges, share):
        tally, events = trace_photons(experiment, edges, share)
        shares[share.photons.start] = tally.device.id, len(share.photons)
        return tally, events

    _simulate.trace_photons = spy
    print(json.dumps({"alone": alone, "together": outcome(), "shares": list(shares.values())}))


@pytest.mark.slow
def test_two_processes_of_two_devices_give_the_result_of_one_device():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    commands = [[sys.executable, __file__, str(port), str(rank)] for rank in range(2)]
    children = [
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in children]
    finally:
        for process in children:
            process.kill()
    assert [process.returncode for process in children] == [0, 0]
    reports = [json.loads(output.splitlines()[-1]) for output in outputs]

    assert [report["together"] for report in reports] == [reports[0]["alone"]] * 2
    devices, photons = zip(
        *(share for report in reports for share in report["shares"]), strict=True
    )
    assert len(set(devices)) == 4
    assert sum(photons) == 10_001


if __name__ == "__main__":
    child(*map(int, sys.argv[1:]))
