"""The host's solve as a JAX function, with its reverse-mode rule."""

import hashlib
import threading
from collections.abc import Callable, Hashable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxspread._checks import Floats, is_traced
from jaxspread.allocation.gradients.host import Solved, output_shapes
from jaxspread.allocation.gradients.setting import Arguments, Setting
from jaxspread.allocation.plan import FAILED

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


def _key(setting: Setting, arguments: Arguments) -> Hashable:
    digest = hashlib.blake2b()
    for name, value in sorted(arguments.items()):
        digest.update(f"{name}{value.shape}".encode() + value.tobytes())
    return setting, digest.digest()


def _is_void(setting: Setting, arguments: Arguments) -> bool:
    """Whether an argument is NaN, as what comes from an earlier failure is. It fails alone."""
    return not setting.throw and any(np.isnan(value).any() for value in arguments.values())


def _forward(setting: Setting, arguments: Arguments, keep: bool = False) -> Arguments:
    if _is_void(setting, arguments):
        nothing = {name: np.zeros(shape) for name, shape in output_shapes(setting).items()}
        return nothing | {"code": np.float64(FAILED)}
    solved = Solved(setting, arguments)
    if keep:
        KEPT.put(_key(setting, arguments), solved)
    return solved.outputs()


def _forward_and_keep(setting: Setting, arguments: Arguments) -> Arguments:
    return _forward(setting, arguments, True)


def _backward(setting: Setting, arguments: Arguments, cotangents: Arguments) -> Arguments:
    key = _key(setting, arguments)
    solved, fill = KEPT.use(key), 0.0
    if not all(np.isfinite(part).all() for part in cotangents.values()):
        fill = np.nan
    elif any(part.any() for part in cotangents.values()) and not _is_void(setting, arguments):
        return (solved or Solved(setting, arguments)).gradient(cotangents)
    return {name: np.full(value.shape, fill) for name, value in arguments.items()}


# Floats cross the boundary as 32-bit words, a pair for a double. JAX would otherwise round host
# values in 32-bit mode, and any double where 64 bits were enabled for the caller's thread alone.


def _pack(value: Floats) -> Floats:
    if isinstance(value, jax.Array):
        words = lax.bitcast_convert_type(value, jnp.uint32)
        return words if value.dtype.itemsize == 8 else words[..., None]
    return np.array(value, np.float64)[..., None].view(np.uint32)


def _unpack(words: Floats) -> np.ndarray:
    words = np.ascontiguousarray(words)
    return words.view(np.float64 if words.shape[-1] == 2 else np.float32)[..., 0].astype(float)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _called_back(function: Callable, setting: Setting, shapes: tuple, *words: Floats) -> Arguments:
    dtype = np.dtype(jnp.result_type(float))
    width = dtype.itemsize // 4

    def host(*words: Floats) -> Arguments:
        found = function(setting, *({k: _unpack(v) for k, v in part.items()} for part in words))
        return {name: np.array(found[name], dtype)[..., None].view(np.uint32) for name, _ in shapes}

    results = {name: jax.ShapeDtypeStruct((*shape, width), np.uint32) for name, shape in shapes}
    found = jax.pure_callback(host, results, *words, vmap_method="sequential")
    return {
        name: lax.bitcast_convert_type(part if width == 2 else part[..., 0], dtype)
        for name, part in found.items()
    }


def _on_host(function: Callable, setting: Setting, shapes: dict, *parts: Arguments) -> Arguments:
    """``function(setting, *parts)``, for the results named in `shapes`."""
    if is_traced(parts):
        words = ({name: _pack(value) for name, value in part.items()} for part in parts)
        return _called_back(function, setting, tuple(shapes.items()), *words)
    # A direct call raises the solver's own exceptions, where a callback would wrap them.
    found = function(setting, *({k: np.asarray(v, float) for k, v in p.items()} for p in parts))
    return {name: jnp.asarray(found[name], jnp.result_type(float)) for name in shapes}


def solve_traced(setting: Setting, arguments: Arguments) -> Arguments:
    """The arrays of `output_shapes`, differentiable in whichever `arguments` are traced."""
    shapes = output_shapes(setting)
    fixed = {name: np.asarray(v, float) for name, v in arguments.items() if not is_traced(v)}
    traced = {name: jnp.asarray(v, float) for name, v in arguments.items() if is_traced(v)}

    @jax.custom_vjp
    def solve(traced: Arguments) -> Arguments:
        return _on_host(_forward, setting, shapes, fixed | traced)

    def forward(traced: Arguments) -> tuple[Arguments, tuple]:
        found = _on_host(_forward_and_keep, setting, shapes, fixed | traced)
        return found, (traced, found["code"])

    def backward(residuals: tuple, cotangents: Arguments) -> tuple[Arguments]:
        traced, code = residuals
        # Reading the status keeps the forward solve alive, and ahead of this one.
        cotangents = cotangents | {"gap": 0 * code, "code": 0 * code}
        wanted = {name: value.shape for name, value in traced.items()}
        return (_on_host(_backward, setting, wanted, fixed | traced, cotangents),)

    solve.defvjp(forward, backward)
    return solve(traced)
