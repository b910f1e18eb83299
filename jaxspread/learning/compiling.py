"""Compile the functions of a model, with the options that suit it."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import jax

from jaxspread._checks import is_traced
from jaxspread.learning.model import Model

F = TypeVar("F", bound=Callable[..., Any])

# A model that is not plain has hundreds of small kernels, and on a CPU compiling them takes longer
# than the fit. XLA's older emitters do it in half the time, and their code runs as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False}


@cache
def _quick_is_known() -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(dict(_QUICK))
    except jax.errors.JaxRuntimeError:  # This version of XLA has no such option.
        return False
    return True


def compiled(function: F) -> F:
    """``jax.jit`` for a function whose first argument is a `Model`."""
    usual, quick = jax.jit(function), jax.jit(function, compiler_options=dict(_QUICK))

    @wraps(function)
    def call(model: Model, *arguments: Any) -> Any:
        # Options cannot be given within another transformation.
        ordinary = model.plain or is_traced(model, arguments) or not _quick_is_known()
        return (usual if ordinary else quick)(model, *arguments)

    return cast(F, call)
