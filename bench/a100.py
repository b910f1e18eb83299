"""Compile the hot paths for an A100, which takes NVIDIA's compilers but no GPU.

Run ``python -m bench.a100`` after ``pip install ".[gpu]"``.
"""

import importlib.util
import os
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxspread as js
from bench.harness import MissingInput, installed
from jaxspread.dynamics.outbreaks import contacts, passage, percolation
from jaxspread.dynamics.outbreaks.gpus import Gpus
from tests.support.stand_in_gpu import StandIn

# The published figures of the 40 GB card, by the names that XLA has for them.
_CARD = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 40 * 2**30,
    "memory_bandwidth": 1555 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


class Compiled(NamedTuple):
    path: str
    compiler: str
    result: str


def available() -> bool:
    return installed("numba_cuda") and installed("jax_cuda12_plugin")


class _Signature(StandIn):
    """Keeps the arguments of a launch, whose types are what a kernel is compiled for."""

    def launch(self, kernel: ModuleType, *arguments: Any) -> None:
        self.arguments = arguments


def _by_numba(kernel: ModuleType, goal: js.ExpectedCost) -> str:
    import numba
    from numba.cuda import compile as compile_cuda
    from numba.cuda import dispatcher

    from jaxspread.dynamics.outbreaks.cuda import entry

    driver = _Signature()
    goal.sampler(js.Network([0], [1], 1.0, 1.0), launcher=Gpus([driver])).sample(2, want=["rates"])
    # Numba asks the GPU in use for its generation whenever one function calls another.
    card = SimpleNamespace(compute_capability=(8, 0))
    with mock.patch.object(dispatcher, "get_current_device", lambda: card):
        types = tuple(map(numba.typeof, driver.arguments))
        ptx, _ = compile_cuda(entry(kernel), types, cc=(8, 0), device=False, abi="numba")
    home = importlib.util.find_spec("nvidia.cuda_nvcc")
    assert home is not None and home.submodule_search_locations
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [f"{home.submodule_search_locations[0]}/bin/ptxas", "-v", "-arch=sm_80"]
        said = subprocess.run([*command, "kernel.ptx"], cwd=folder, capture_output=True, check=True)
    return f"1 kernel, {re.findall(r'Used ([0-9]+ registers)', said.stderr.decode())[-1]}"


def _by_xla(function: Callable[..., Any], *arguments: Any) -> str:
    from jax.experimental import topologies

    figures = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    figures += " cuda_compute_capability { major: 8 }"
    target = f'platform_name: "CUDA" gpu_device_info {{ {figures} }}'
    card = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=target)
    there = jax.sharding.SingleDeviceSharding(card.devices[0])
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=there),
        jax.eval_shape(lambda *same: same, *arguments),
    )
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        text = jax.jit(function).lower(*shapes).compile().as_text() or ""
    return f"{text.count(' fusion(')} kernels, {text.count(' while(')} loops"


def compile_all() -> list[Compiled]:
    """Compile each path, or raise. JAX must not have started in this process."""
    if not available():
        raise MissingInput('install NVIDIA\'s compilers with pip install ".[gpu]"')
    # JAX's plugin would otherwise refuse to load without a driver.
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")
    return list(_each_path())


def _each_path() -> Iterator[Compiled]:
    for path, kernel, goal in [
        (
            "exact runs of any compartments, and their gradients",
            contacts,
            js.ExpectedCost(1, 1, "sis"),
        ),
        ("fronts and deadlines, and their gradients", passage, js.ExpectedCost(1, 1, until=1)),
        ("final size, and its gradient", percolation, js.ExpectedCost(1, 1)),
    ]:
        yield Compiled(path, "Numba", _by_numba(kernel, goal))

    land = js.generate_landscape(25, 40)
    net, key, seirs = land.network, jax.random.key(0), js.Compartments(1.0, 5.0, 2)
    risk, cuts = js.Risk(land.cost, land.outbreak, 5.0, "total"), js.Resources(beta_min=1e-4)

    def stepped(net: js.Network, model: object) -> Callable[[jax.Array], js.Runs]:
        return lambda key: js.simulate(net, 0.05, key=key, times=[7.2], step=0.036, model=model)

    def value(net: js.Network) -> jax.Array:
        return js.evaluate(net, risk)

    def plan(net: js.Network) -> jax.Array:
        return js.allocate(net, risk, cuts, 25, solver=js.FirstOrder(), throw=False).edge_spend

    yield Compiled("stepped SIS", "XLA", _by_xla(stepped(net, "sis"), key))
    crowd = net.replace(population=np.full(net.n, 1000))
    yield Compiled("stepped SEIRS in populations", "XLA", _by_xla(stepped(crowd, seirs), key))
    yield Compiled("the gradient of `Risk`", "XLA", _by_xla(jax.grad(value), net))
    yield Compiled("`FirstOrder`", "XLA", _by_xla(plan, net))


if __name__ == "__main__":
    for done in compile_all():
        print(*done, sep="; ", flush=True)
