"""The geometric program as a cvxpylayers layer: an exponential cone programme with parameters."""

import hashlib
import threading
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxspread._checks import one_of, scalar
from jaxspread.solvers.conic.cvxpy_solver import clarabel_attempts
from jaxspread.solvers.geometric_program import (
    LEAST_TOL,
    ConicSolver,
    GeometricProgram,
    Iterate,
    Start,
)
from jaxspread.solvers.interior_point.central_path import Change

# Gradients need a far more accurate answer than a plan does.
_ATTEMPTS = clarabel_attempts(1e-12)
_MOST_LAYERS = 8


@dataclass(frozen=True)
class CvxpyLayers(ConicSolver):
    """Solve and differentiate with cvxpylayers, over diffcp and Clarabel.

    Clarabel can fail there in silence, so each answer is certified like any other. This route is
    far slower than `InteriorPoint`, and its gradients lose accuracy beyond a few hundred nodes.

    Args:
        tol: the relative gap that the certificate must show.
        mode: how diffcp solves for a gradient: ``"lsmr"``, ``"lsqr"`` (quicker and rougher) or
            ``"dense"`` (memory quadratic in the edges).
        options: Clarabel's own settings, which override those chosen here.

    >>> CvxpyLayers(mode="lsqr").name
    'CvxpyLayers'
    """

    differentiable = True

    tol: float = 1e-4
    mode: str = "lsmr"
    options: Mapping[str, Any] | tuple[tuple[str, Any], ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", float(scalar("tol", self.tol, LEAST_TOL, 0.5)))
        object.__setattr__(self, "options", tuple(sorted(dict(self.options).items())))
        one_of("mode", self.mode, ("lsmr", "lsqr", "dense"))

    def check_installed(self) -> None:
        try:
            import cvxpylayers  # noqa: F401
            import diffcp  # noqa: F401
        except ImportError as error:
            raise ImportError(
                f"CvxpyLayers needs cvxpylayers and diffcp ({error}). They are left out on "
                "Windows, where diffcp has no wheel. Leave solver out: the default gives the same "
                "plans and gradients, faster. Or run `pip install cvxpylayers` with a C++ compiler."
            ) from None

    def iterates(self, form: GeometricProgram, start: Start) -> Iterator[Iterate]:
        """One answer for each setting that gives any. Its `point` maps a seed to a `Change`."""
        layer = _layer_for(form)
        for settings in _ATTEMPTS:
            options = settings | dict(self.options) | {"mode": self.mode}
            if (iterate := layer.solve(form, start.z, options)) is not None:
                yield iterate


_layers: dict[bytes, "ConicLayer"] = {}
_lock = threading.Lock()


def _layer_for(form: GeometricProgram) -> "ConicLayer":
    """CVXPY compiles a layer once for all forms of one pattern; the latest few are kept."""
    F, curved = form.F, form.sizes[form.row] > 1
    fixed = F.data[np.repeat(curved, np.diff(F.indptr))]
    parts = F.indptr, F.indices, fixed, form.row, np.isfinite(form.lo), np.isfinite(form.hi)
    key = hashlib.blake2b(b"|".join(part.tobytes() for part in parts)).digest()
    with _lock:
        layer = _layers[key] = _layers.pop(key) if key in _layers else ConicLayer(form)
        if len(_layers) > _MOST_LAYERS:
            del _layers[next(iter(_layers))]
    return layer


class ConicLayer:
    """A DPP programme for every form with the pattern of `form`.

    Its parameters are vectors: the costs, each curved term's log weight, and the entries and
    constants of the linear rows, among which are the bounds. So rates, costs, outbreak
    probabilities, prices and budgets all change without compiling again.
    """

    def __init__(self, form: GeometricProgram) -> None:
        import cvxpy as cp
        from cvxpylayers.jax import CvxpyLayer

        curved, self._size = form.sizes[form.row] > 1, len(form.c)
        self.bent, self.flat = np.flatnonzero(curved), np.flatnonzero(~curved)
        self.lower, self.upper = np.flatnonzero(form.lo > -np.inf), np.flatnonzero(form.hi < np.inf)
        self.rows = np.unique(form.row[self.bent], return_inverse=True)[1]
        linear, z = self._linear(form)[0].tocoo(), cp.Variable(len(form.c))
        parameters = [cp.Parameter(size) for size in (z.size, linear.nnz, linear.shape[0])]
        c, entries, constants = parameters
        products = cp.multiply(entries, z[linear.col])
        sides = [_adder(linear.row, linear.shape[0]) @ products + constants <= 0]
        cones = []
        if self.bent.size:
            parameters.append(cp.Parameter(len(self.bent)))
            share = cp.Variable(len(self.bent))
            cones = [cp.ExpCone(form.F[self.bent] @ z + parameters[-1], np.ones(share.size), share)]
            sides.append(_adder(self.rows, self.rows[-1] + 1) @ share <= 1)
        problem = cp.Problem(cp.Minimize(c @ z), sides + cones)
        wanted = [z, *(side.dual_variables[0] for side in sides)]
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # That many parameters are slow to compile.
            self.layer = CvxpyLayer(problem, parameters, wanted)

    def _linear(self, form: GeometricProgram) -> tuple[sp.csr_array, np.ndarray]:
        """The linear terms, then the lower and the upper bounds, as ``A @ z + b <= 0``."""
        eye = sp.eye_array(len(form.c), format="csr")
        matrix = sp.vstack([form.F[self.flat], -eye[self.lower], eye[self.upper]], format="csr")
        return matrix, np.r_[form.g[self.flat], form.lo[self.lower], -form.hi[self.upper]]

    def _by_term(
        self, linear: np.ndarray, bent: np.ndarray | tuple = ()
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Values for the linear rows and the cones, as those of terms, lower and upper bounds."""
        multipliers = np.zeros(len(self.flat) + len(self.bent))
        lower, upper = np.zeros((2, self._size))
        cuts = np.cumsum([len(self.flat), len(self.lower)])
        multipliers[self.flat], lower[self.lower], upper[self.upper] = np.split(linear, cuts)
        multipliers[self.bent] = bent
        return multipliers, lower, upper

    def solve(self, form: GeometricProgram, centre: np.ndarray, options: dict) -> Iterate | None:
        """Clarabel's answer if it is finite. The variable is ``z - centre``, which stays small."""
        matrix, constants = self._linear(form)
        exponents = (form.g + form.F @ centre)[self.bent]
        values = [form.c, matrix.data, constants + matrix @ centre, exponents]
        options = options | {"solve_method": "Clarabel"}
        with jax.enable_x64(True):
            given = [jnp.asarray(value) for value in values[: 3 + bool(self.bent.size)]]
            outputs, pull = jax.vjp(lambda *p: self.layer(*p, solver_args=options), *given)
            z, *duals = found = [np.asarray(output) for output in outputs]
        if not all(np.isfinite(part).all() for part in found):
            return None
        if self.bent.size:
            duals[1] = duals[1][self.rows] * np.exp(
                np.minimum(form.F[self.bent] @ z + exponents, 0)
            )

        def change(seed: np.ndarray) -> Change:
            with jax.enable_x64(True):
                seeds = (jnp.asarray(seed), *(jnp.zeros(part.shape) for part in found[1:]))
                of_c, _, *of_g = (np.asarray(part) for part in pull(seeds))
            multipliers, _, upper = self._by_term(*of_g)
            return Change(of_c, multipliers, upper)

        parts = self._by_term(*(np.maximum(dual, 0.0) for dual in duals))
        return Iterate(centre + z, *parts, 0.0, 0, change)


def _adder(index: np.ndarray, size: int) -> sp.csr_array:
    """The matrix that adds up entries by `index`."""
    return sp.csr_array((np.ones(len(index)), (index, np.arange(len(index)))), (size, len(index)))
