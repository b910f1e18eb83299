"""Running a job in chunks, over the cores of one device or over many devices and hosts."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxspread.dynamics.kernels.job import Chunk, Job, discount_immune, shares, tally_shape
from jaxspread.dynamics.kernels.starts import first_state
from jaxspread.dynamics.runs import LatentState, State
from jaxspread.dynamics.sampling.draws import seeds

Given = State | LatentState | None
_EACH, _ALL = PartitionSpec("runs"), PartitionSpec()


class Layout(NamedTuple):
    """How runs are shared out.

    Attributes:
        devices: those to shard over; empty to stay where JAX puts the work by default.
        threads: how many chunks run at once on that default device.
        size: the rows of a chunk, which is compiled in.
        used: how many of them hold runs, which is not.
    """

    devices: Sequence[Any]
    threads: int
    size: int
    used: int


def run_chunk(
    size: int, job: Job, key: Array, given: Given, first: Any, count: Any, tally: Array
) -> tuple[Chunk, Array]:
    """Simulate `count` runs, numbered from `first`, and add them to `tally`."""
    seed = seeds(key, first + jnp.arange(size, dtype=jnp.int32))
    if given is None and (job.population is not None or job.start is not None):
        given = first_state(job, seed, count)
    chunk, tally = job.kernel.run(job, seed, given, count, tally)
    if given is not None and job.start is not None:
        tally = discount_immune(job, tally, given.removed)
    return chunk, tally


_run_chunk = jax.jit(run_chunk, static_argnums=0, donate_argnums=6)


def _run_sharded(
    mesh: Mesh,
    size: int,
    job: Job,
    key: Array,
    given: Any,
    first: Any,
    count: Any,
    stop: Any,
    tally: Array,
) -> tuple[Chunk, Array]:
    """One chunk on each device. Every device gets all rows, and keeps its own tally."""

    def local(
        job: Job, key: Array, given: Any, first: Any, count: Any, stop: Any, tally: Array
    ) -> tuple:
        first = first + lax.axis_index("runs") * count
        count = jnp.clip(stop - first, 0, count)
        given = jax.tree.map(lambda rows: rows[0], given)
        chunk, tally = run_chunk(size, job, key, given, first, count, tally[0])
        return lax.all_gather(chunk, "runs"), tally[None]

    specs = _ALL, _ALL, _EACH, _ALL, _ALL, _ALL, _EACH
    sharded = jax.shard_map(
        local, mesh=mesh, in_specs=specs, out_specs=(_ALL, _EACH), check_vma=False
    )
    return sharded(job, key, given, first, count, stop, tally)


_run_round = jax.jit(_run_sharded, static_argnums=(0, 1), donate_argnums=8)


@jax.jit
def _finish(job: Job, tallies: Sequence[Array], runs: Array) -> tuple[Array, Array]:
    return tuple(shares(job, sum(tallies[1:], tallies[0]), runs))


def _total(tallies: Array) -> Array:
    return tallies.sum(0, dtype=jnp.int32)


def run_eagerly(
    job: Job, key: Array, given: Given, runs: int, layout: Layout, report: Callable
) -> tuple[Chunk, tuple[Array, Array]]:
    """All runs, and the shares infected and ever infected. `report` hears how many are done."""
    tallies: list[Array] = []
    produce = _on_devices if layout.devices else _on_threads
    parts, done = [], 0
    for part in produce(job, key, given, runs, layout, tallies):
        parts.append(part)
        done += len(part.infected)
        report(done, runs)
    whole = jax.tree.map(lambda *rows: jax.device_put(np.concatenate(rows)), *parts)
    return whole, _finish(job, tallies, np.float32(runs) if runs < 2**24 else float(runs))


def _rows(given: Given, first: int, count: int, size: int) -> Given:
    def cut(rows: np.ndarray) -> np.ndarray:
        rows = rows[first : first + count]
        return np.pad(rows, ((0, size - len(rows)), (0, 0)))

    return jax.tree.map(cut, given)


def _on_threads(
    job: Job, key: Array, given: Given, runs: int, layout: Layout, tallies: list[Array]
) -> Iterator[Chunk]:
    """XLA runs one loop on one core, but calls from several threads run side by side."""
    threads = min(layout.threads, -(-runs // layout.used))
    tallies += [jnp.zeros(tally_shape(job), jnp.int32) for _ in range(threads)]

    def arguments(first: int) -> tuple:
        count = min(layout.used, runs - first)
        return job, key, _rows(given, first, count, layout.size), np.int32(first), np.int32(count)

    # Compiled here, since JAX's settings belong to the caller's thread.
    compiled = _run_chunk.lower(layout.size, *arguments(0), tallies[0]).compile()
    wide, device = jax.enable_x64.value, jax.default_device.value

    def work(first: int) -> Chunk:
        with jax.enable_x64(wide), jax.default_device(device):
            chunk, tally = compiled(*arguments(first), tallies.pop())
        chunk = jax.tree.map(
            lambda rows: np.array(np.asarray(rows)[: min(layout.used, runs - first)]), chunk
        )
        tallies.append(tally)
        return chunk

    with ThreadPoolExecutor(threads) as pool:
        queue: deque[Future] = deque()
        try:
            for first in range(0, runs, layout.used):
                queue.append(pool.submit(work, first))
                if len(queue) > 2 * threads:
                    yield queue.popleft().result()
            while queue:
                yield queue.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def _on_devices(
    job: Job, key: Array, given: Given, runs: int, layout: Layout, tallies: list[Array]
) -> Iterator[Chunk]:
    mesh, width = Mesh(np.array(layout.devices), ("runs",)), len(layout.devices)
    each, everywhere = NamedSharding(mesh, _EACH), NamedSharding(mesh, _ALL)

    def place(tree: Any, sharding: NamedSharding) -> Any:
        def one(leaf: Any) -> Array:
            leaf = np.asarray(leaf)
            return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index])

        return jax.tree.map(one, tree)

    def fetch(array: Array) -> np.ndarray:
        return np.asarray(array.addressable_data(0))

    job, data = place((job, jax.random.key_data(key)), everywhere)
    key = jax.random.wrap_key_data(data, impl=jax.random.key_impl(key))
    tally = place(np.broadcast_to(np.int32(0), (width, *tally_shape(job))), each)
    for first in range(0, runs, width * layout.used):
        starts = range(first, first + width * layout.used, layout.used)
        states = [_rows(given, start, layout.used, layout.size) for start in starts]
        states = place(jax.tree.map(lambda *rows: np.stack(rows), *states), each)
        limits = np.int32(first), np.int32(layout.used), np.int32(runs)
        chunk, tally = _run_round(mesh, layout.size, job, key, states, *limits, tally)
        yield jax.tree.map(
            partial(_used, np, layout.used, runs - first), jax.tree.map(fetch, chunk)
        )
    tallies.append(jnp.asarray(fetch(jax.jit(_total, out_shardings=everywhere)(tally))))


def _used(xp: Any, count: int, runs: int, rows: Any) -> Any:
    """The first `runs` rows in use of (chunks, size, ...)."""
    return xp.reshape(rows[:, :count], (-1, *rows.shape[2:]))[:runs]


def run_traced(
    job: Job, key: Array, given: Given, runs: int, layout: Layout
) -> tuple[Chunk, tuple[Array, Array]]:
    """The same as `run_eagerly` within a JAX transformation, as one loop over chunks."""
    width, size = max(len(layout.devices), 1), layout.size
    rounds = -(-runs // (width * size))

    def split(rows: Array) -> Array:
        rows = jnp.pad(rows, ((0, rounds * width * size - runs), (0, 0)))
        return rows.reshape(rounds, width, size, -1)

    def one(tally: Array, item: tuple) -> tuple[Array, Chunk]:
        first, states = item
        if layout.devices:
            mesh = Mesh(np.array(layout.devices), ("runs",))
            limits = first, jnp.int32(size), jnp.int32(runs)
            return _run_sharded(mesh, size, job, key, states, *limits, tally)[::-1]
        states = jax.tree.map(lambda rows: rows[0], states)
        chunk, tally = run_chunk(
            size, job, key, states, first, jnp.minimum(runs - first, size), tally[0]
        )
        return tally[None], jax.tree.map(lambda rows: rows[None], chunk)

    items = jnp.arange(rounds, dtype=jnp.int32) * (width * size), jax.tree.map(split, given)
    tally, chunks = lax.scan(one, jnp.zeros((width, *tally_shape(job)), jnp.int32), items)
    whole = jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[3:])[:runs], chunks)
    return whole, _finish(job, [_total(tally)], float(runs))
