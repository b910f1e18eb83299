"""Numba's compiler, with the code kept on disk where that is possible."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., object])


def cached(**options: Any) -> Callable[[F], F]:
    """Compile a function that Python calls, from any number of threads at once."""
    njit: Callable[..., object] = numba.njit
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True} | options

    def compile_(function: F) -> F:
        try:
            return cast(F, njit(function, cache=True, **options))
        except RuntimeError:  # No folder can be written to, so each process compiles for itself.
            return cast(F, njit(function, **options))

    return compile_
