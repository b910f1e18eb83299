"""Sharing a batch over several processes, each of which gets the whole result."""

from types import ModuleType

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxspread.dynamics.outbreaks.launch import Launcher, shard, summed
from jaxspread.dynamics.outbreaks.records import Batch, Setting
from jaxspread.dynamics.progress import Report


class Hosts:
    """Gives each process an equal share of the runs, to do with its `local` launcher."""

    def __init__(self, local: Launcher) -> None:
        self.local = local

    def run(
        self, kernel: ModuleType, setting: Setting, batch: Batch, report: Report | None = None
    ) -> Batch:
        """Fill in `batch`, whose sums and tally have one lane, and return it."""
        bounds = np.linspace(0, len(batch.cost), jax.process_count() + 1).astype(int)
        parts = [shard(setting, batch, *ends) for ends in zip(bounds, bounds[1:], strict=False)]
        own = parts[jax.process_index()]
        if len(own[1].cost):
            self.local.run(kernel, *own, report)
        results = [(part.cost, part.cases, *part.history[1:5], *part.sums) for _, part in parts]
        for arrays in zip(*results, strict=True):
            _exchange(arrays)
        for _, part in parts:
            for whole, piece in zip(summed(batch), summed(part), strict=True):
                whole += piece
        return batch


def _exchange(arrays: tuple[np.ndarray, ...]) -> None:
    """Fill each process's array from that process. Bytes travel, since JAX would round 64 bits."""
    raw = [array.reshape(-1).view(np.uint8) for array in arrays]
    if longest := max(map(len, raw)):
        own = raw[jax.process_index()]
        gathered = multihost_utils.process_allgather(np.pad(own, (0, longest - len(own))))
        for into, row in zip(raw, gathered, strict=True):
            into[:] = row[: len(into)]
