"""The host's solve as a JAX primitive, with its derivatives in both modes up to the second.

One primitive stands for the solve and all of its derivatives. Its operands are the constants, the
traced arguments, and the factors that `evaluate_batch` describes. It is linear in each factor.
Differentiating adds a factor, and transposing swaps one with the result, so the rules are closed.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxspread._checks import is_traced
from jaxspread.allocation.gradients.batch import Packing, evaluate_batch, named, width
from jaxspread.allocation.gradients.setting import Arguments, CallbackSetting
from jaxspread.solvers.linalg.words import from_words, host_words, to_words, traced_floats

_HIGHEST_ORDER = 2
_solve = Primitive("allocation")


def solve_traced(setting: CallbackSetting, arguments: Arguments) -> Arguments:
    """The arrays of `output_shapes`, differentiable in whichever `arguments` are traced."""
    fixed = {name: np.asarray(v, float) for name, v in arguments.items() if not is_traced(v)}
    varied = {name: jnp.asarray(v, float) for name, v in arguments.items() if is_traced(v)}
    shapes = (tuple((name, v.shape) for name, v in part.items()) for part in (fixed, varied))
    layout = Packing(setting, *shapes)
    constants = host_words(np.concatenate([np.zeros(0), *(v.ravel() for v in fixed.values())]))
    flat = _joined(list(varied.values()))
    found = _solve.bind(constants, flat, layout=layout, pulls=False, keep=False)
    return _named(layout.outputs, found)


_named = jax.jit(named, static_argnums=0)


@jax.jit
def _joined(parts: list[Array]) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(part.ravel() for part in parts)])


@_solve.def_abstract_eval
def _result(
    _: ShapedArray, *operands: ShapedArray, layout: Packing, pulls: bool, keep: bool
) -> ShapedArray:
    batch = np.broadcast_shapes(*(operand.shape[:-1] for operand in operands))
    size = width(layout.varied if pulls else layout.outputs)
    return ShapedArray((*batch, size), operands[0].dtype)


@_solve.def_impl
def _direct(constants: Array, *operands: Array, layout: Packing, pulls: bool, keep: bool) -> Array:
    """A direct call raises the solver's own exceptions, where a callback would wrap them."""
    arrays = (np.asarray(operand, float) for operand in operands)
    found = evaluate_batch(layout, pulls, keep, from_words(constants), *arrays)
    return jnp.asarray(found, operands[0].dtype)


def _called_back(
    constants: Array, *operands: Array, layout: Packing, pulls: bool, keep: bool
) -> Array:
    result = _result(constants, *operands, layout=layout, pulls=pulls, keep=keep)

    def host(*words: np.ndarray) -> np.ndarray:
        found = evaluate_batch(layout, pulls, keep, *map(from_words, words))
        return host_words(found, result.dtype)

    words = jax.ShapeDtypeStruct((*result.shape, result.dtype.itemsize // 4), np.uint32)
    return traced_floats(jax.pure_callback(host, words, constants, *map(to_words, operands)))


def _batched(operands: tuple, axes: tuple, **options: object) -> tuple[Array, int]:
    """The host takes the whole batch at once. What is not batched gets an axis of length 1."""
    pairs = zip(operands[1:], axes[1:], strict=True)
    moved = (part[None] if axis is None else jnp.moveaxis(part, axis, 0) for part, axis in pairs)
    return _solve.bind(operands[0], *moved, **options), 0


def _tangent(
    primals: tuple, tangents: tuple, *, layout: Packing, pulls: bool, keep: bool
) -> tuple[Array, Array]:
    constants, varied, *factors = primals
    bind = partial(_solve.bind, constants, layout=layout, pulls=pulls, keep=False)
    found = _solve.bind(*primals, layout=layout, pulls=pulls, keep=not factors)
    if not factors:  # Reading the status keeps the forward solve alive, and ahead of the rest.
        varied = varied + 0 * lax.stop_gradient(found[..., -1:])
    terms = [
        bind(varied, *factors[:k], change, *factors[k + 1 :])
        for k, change in enumerate(tangents[2:])
        if type(change) is not ad.Zero
    ]
    if type(tangents[1]) is not ad.Zero:
        if len(factors) == _HIGHEST_ORDER:
            raise NotImplementedError("A plan has first and second derivatives, but no third.")
        terms.append(bind(varied, *factors, tangents[1]))
    return found, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(found)


def _transposed(
    cotangent: Array, constants: Array, varied: Array, *factors: Array, **options: object
) -> list[Array | None]:
    results: list[Array | None] = [None] * (2 + len(factors))
    if type(cotangent) is ad.Zero:
        return results
    (k,) = (k for k, factor in enumerate(factors) if ad.is_undefined_primal(factor))
    others, bind = (*factors[:k], *factors[k + 1 :]), partial(_solve.bind, constants, varied)
    if not options["pulls"]:
        found = bind(cotangent, *others, **options | {"pulls": True})
    elif k == 0:
        found = bind(cotangent, *others, **options | {"pulls": False})
    else:  # A Hessian is symmetric.
        found = bind(*others, cotangent, **options)
    # A factor that was broadcast over a batch gathers what all of its items pass back.
    shared = tuple(axis for axis, size in enumerate(factors[k].aval.shape[:-1]) if size == 1)
    results[2 + k] = found.sum(shared, keepdims=True) if shared else found
    return results


mlir.register_lowering(_solve, mlir.lower_fun(_called_back, multiple_results=False))
batching.primitive_batchers[_solve] = _batched
ad.primitive_jvps[_solve] = _tangent
ad.primitive_transposes[_solve] = _transposed
