"""How kernels are compiled, and kept on disk."""

import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import numba
import numpy as np

from jaxspread._compiling import cached

F = TypeVar("F", bound=Callable[..., object])

# Kernels allocate nothing, which a GPU requires. That lets reference counting be turned off; it
# would cost more than the work of the small functions.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_compile: Callable[..., object] = numba.njit
_SOURCES = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
_COMPILED = (text for text in _SOURCES if re.search(rb"(?m)^(@inline|@kernel|.*\brecord\()", text))
_VERSION = hashlib.sha256(b"".join(_COMPILED)).hexdigest()[:12]

# Casts for integers in kernels. Numba gives an index that may be negative a check at every use,
# and makes a float of a sum of signed and unsigned 64-bit integers.
signed, unsigned, small = (
    cast(Callable[[object], int], kind) for kind in (np.int64, np.uint64, np.uint32)
)


def inline(function: F) -> F:
    """Compile a function that only kernels call, into each of its callers."""
    return cast(F, _compile(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS))


def kernel(function: F) -> F:
    """Compile a function that Python calls, from any number of threads at once."""
    # Numba would notice a change to this function's file, but not to the files of those it calls.
    # It names its cache after the function, so the name carries a digest of them all.
    function.__qualname__ += f"_{_VERSION}"
    return cached(**_OPTIONS)(function)


@inline
def add(sums: np.ndarray, lane: int, row: int, item: int, value: float) -> None:
    """Add to a sum over runs. A CPU has one for each lane; a GPU swaps in an atomic addition."""
    sums[lane, row, item] += value


@inline
def first_above(values: np.ndarray, x: float) -> int:
    """How many of the sorted `values` are at most `x`, with no branch that depends on them."""
    low, size = 0, len(values)
    while size > 1:
        half = size >> 1
        low += half * (values[low + half - 1] <= x)
        size -= half
    return low + (values[low] <= x)
