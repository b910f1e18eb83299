"""One key gives one result, however the work is laid out."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxspread as js
from jaxspread.dynamics import monte_carlo
from jaxspread.dynamics.execution import in_jax
from tests.support.small_outbreaks import BETA, INITIAL, NET, STEP, run


def assert_same(ours, theirs):
    for name in ("infected", "cases", "state"):
        assert_array_equal(getattr(ours, name), getattr(theirs, name))
    for name in ("probability", "ever", "cost"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-5)


def test_runs_depend_on_the_key_and_their_number_alone(capsys):
    heard = []
    many = run(key=jax.random.key(5), runs=5000, progress=lambda *counts: heard.append(counts))
    assert len(heard) > 1 and heard == sorted(heard) and heard[-1] == (5000, 5000)
    assert_same(run(key=jax.random.PRNGKey(5), runs=5000, progress=True), many)
    assert "Simulating 5,000 runs" in capsys.readouterr().err
    assert_array_equal(run(key=5, runs=7).cost, many.cost[:7])
    assert not np.array_equal(run(key=6, runs=7).cost, many.cost[:7])
    assert repr(many).startswith("Runs(5,000 runs on 4 nodes, ") and "±" in repr(many)


def test_new_rates_and_other_scalars_do_not_compile_again(caplog):
    run(discount_rate=1.0)
    rates = [2, np.float32(0.5), jnp.asarray(3.0)]
    with jax.log_compiles():
        for rate in rates:
            run(NET.replace(beta=BETA * float(rate)), discount_rate=rate, model="sir", runs=77)
    assert "run_chunk" not in caplog.text and "_prepare" not in caplog.text


def test_vmap_under_jit_in_small_chunks_and_64_bits_gives_the_same_runs():
    batch, keys = np.stack([BETA, 2 * BETA]), jax.random.split(jax.random.key(0))

    def simulate(beta, key, **options):
        return run(NET.replace(beta=beta), key=key, runs=301, **options)

    plain = list(map(simulate, batch, keys))
    with jax.enable_x64(True):
        both = jax.jit(jax.vmap(lambda *item: simulate(*item, memory=10_000)))(batch, keys)
        assert both.mean_cost.shape == (2,) and both.cost.dtype == np.float64
        both = jax.tree.map(np.asarray, both)
    for k in range(2):
        assert_same(jax.tree.map(lambda leaf, k=k: leaf[k], both), plain[k])


@pytest.mark.parametrize(("method", "step"), [("frontier", STEP), ("thinning", None)])
@pytest.mark.slow
def test_the_wide_kernels_of_accelerators_give_the_same_runs(monkeypatch, method, step):
    narrow = run(method=method, step=step, runs=100)
    monkeypatch.setattr(in_jax, "count_lanes", lambda *_: 16)
    assert_same(run(method=method, step=step, runs=100), narrow)


@pytest.mark.parametrize("method", ["frontier", "thinning", "sweep", "ode", "product"])
def test_hot_paths_lower_for_cuda_without_callbacks(monkeypatch, method):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def rollout(net, key):
        if method in ("ode", "product"):
            return js.mean_field(
                NET, INITIAL, [1.0], step=None if method == "ode" else STEP, form=method
            )
        if method == "sweep":
            return run(NET.replace(population=9), key=key, step=STEP).mean_cost
        return run(net, key=key, method=method).mean_cost

    module = jax.export.export(jax.jit(rollout), platforms=["cuda"])(NET, jax.random.key(0))
    text = module.mlir_module()
    assert "stablehlo.while" in text and "xla_cpu" not in text
    assert not re.search(r"custom_call @\w*callback", text)


def test_the_method_follows_the_size_of_the_outbreak(monkeypatch):
    net = js.generate_landscape(60, 60).network
    monkeypatch.setattr(monte_carlo, "run_in_jax", lambda _, choice, *rest: choice.method)
    monkeypatch.setattr(monte_carlo, "run_queued", lambda *_: "queue")

    def method(initial, net=net, **options):
        return js.simulate(net, initial, key=0, times=[7.0], **options)

    one = np.arange(3600) == 1000
    assert method(one) == method(0.3, cost=1.0) == "queue"
    assert method(one, keep_state=True) == method(INITIAL, NET) == "frontier"
    assert method(0.3) == "thinning"
    assert method(0.3, net.replace(beta=1.0), step=1.0) == "sweep"
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert method(0.3) == method(INITIAL, NET) == "queue"
    assert method(one, step=0.1) == "sweep"
    with jax.default_device(jax.devices("cpu")[0]):
        assert method(0.3) == "thinning"


HOST = """
import sys, jax, numpy as np
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1],
                           cluster_detection_method="deactivate")
from tests.support.small_outbreaks import run
assert jax.device_count() == 4
runs = run(runs=1003), run(runs=1003, method="queue", record=True)
np.savez(sys.argv[3], *jax.tree.leaves(runs))
"""


@pytest.mark.slow
def test_two_hosts_with_two_devices_each_give_the_runs_of_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    settings = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    settings |= {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    settings["PYTHONPATH"] = str(Path(__file__).parents[2])
    files = [tmp_path / f"{k}.npz" for k in range(2)]
    commands = [[sys.executable, "-c", HOST, address, str(k), files[k]] for k in range(2)]
    hosts = [subprocess.Popen(command, env=settings) for command in commands]
    try:
        alone = jax.tree.leaves((run(runs=1003), run(runs=1003, method="queue", record=True)))
        assert [host.wait(timeout=600) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    for file in files:
        for ours, theirs in zip(np.load(file).values(), alone, strict=True):
            assert_array_equal(ours, theirs)
