"""Forward solves that are kept for their derivatives."""

import hashlib
import threading
from collections.abc import Hashable

from jaxspread.allocation.gradients.host import Solved
from jaxspread.allocation.gradients.setting import Arguments, CallbackSetting

# Forward solves are kept for their backward pass up to this many terms, of about 1 kB each.
_MOST_KEPT = 500_000
_OVERHEAD = 100


class _Kept:
    """Solves that wait for a backward pass, found by their arguments. A miss is solved again.

    One that has been used stays for further cotangents, as of a Jacobian, until the next forward.
    """

    def __init__(self) -> None:
        self.solves: dict[Hashable, Solved] = {}
        self._used: set[Hashable] = set()
        self._lock = threading.Lock()

    def put(self, key: Hashable, solved: Solved) -> None:
        with self._lock:
            for old in self._used | {key}:
                self.solves.pop(old, None)
            self._used.clear()
            self.solves[key] = solved
            size = sum(kept.terms + _OVERHEAD for kept in self.solves.values())
            while size > _MOST_KEPT and len(self.solves) > 1:
                size -= self.solves.pop(next(iter(self.solves))).terms + _OVERHEAD

    def use(self, key: Hashable) -> Solved | None:
        with self._lock:
            if key in self.solves:
                self._used.add(key)
            return self.solves.get(key)


KEPT = _Kept()


def key_of(setting: CallbackSetting, arguments: Arguments) -> Hashable:
    digest = hashlib.blake2b()
    for name, value in sorted(arguments.items()):
        digest.update(f"{name}{value.shape}".encode() + value.tobytes())
    return setting, digest.digest()
