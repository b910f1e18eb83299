"""Short, readable reprs for objects that hold arrays."""

import inspect
from typing import Any

import numpy as np


def call_repr(instance: Any) -> str:
    """The call that would make `instance`, without defaults and with arrays summed up."""
    parts = []
    for name, parameter in inspect.signature(type(instance).__init__).parameters.items():
        if name != "self" and (text := _brief(getattr(instance, name))) != _brief(
            parameter.default
        ):
            parts.append(f"{name}={text}")
    return f"{type(instance).__name__}({', '.join(parts)})"


def _brief(value: Any) -> str:
    if isinstance(value, tuple) and value == (1.0,):  # The default effect.
        return "None"
    if not isinstance(value, np.ndarray | float):
        return repr(value)
    array = np.asarray(value)
    if array.dtype == bool:
        return f"<{array.sum():,} of {array.size:,}>"
    if array.size and array.ndim:
        return f"<{array.size:,} values, {array.min():g} to {array.max():g}>"
    return f"{array:g}" if array.size else "[]"
