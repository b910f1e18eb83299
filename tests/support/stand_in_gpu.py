"""A GPU's driver that runs the threads of a launch on the host, and counts what it is asked."""

import contextlib
from collections import Counter
from unittest import mock

import numpy as np

from jaxspread.dynamics import monte_carlo
from jaxspread.dynamics.execution import queued
from jaxspread.dynamics.outbreaks.gpus import Gpus


class StandIn:
    """Its arrays are copies, so a result that is not downloaded never reaches the host."""

    def __init__(self, free=2**30):
        self.free, self.counts, self.threads = free, Counter(), 0

    @property
    def waits(self):
        """Every copy and allocation, any of which may hold the host up."""
        return self.counts["copies"] + self.counts["allocations"]

    def free_memory(self):
        return self.free

    def upload(self, array):
        self.counts["copies"] += 1
        return array.copy()

    def zeros(self, shape, kind):
        self.counts["allocations"] += 0 not in shape
        return np.zeros(shape, kind)

    def download(self, array, into):
        self.counts["copies"] += 1
        into[...] = array

    def launch(self, kernel, setting, work, batch, share):
        self.counts["launches"] += 1
        self.threads = share.workers
        for worker in reversed(range(share.workers)):
            kernel.run(setting, work, batch, share, worker)


@contextlib.contextmanager
def as_if_on(*drivers):
    """Have `simulate` choose as it does on a GPU, and run on these drivers."""
    with (
        mock.patch.object(monte_carlo, "on_host", lambda devices: False),
        mock.patch.object(queued, "launcher_for", lambda _, memory, traced: Gpus(drivers, memory)),
    ):
        yield
