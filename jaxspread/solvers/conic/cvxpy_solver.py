"""The geometric program as an exponential cone programme, for the solvers that CVXPY drives."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxspread._checks import one_of, scalar
from jaxspread.solvers.geometric_program import (
    LEAST_TOL,
    ConicSolver,
    GeometricProgram,
    Iterate,
    Start,
)

# Clarabel gives up on these problems unless it may take much shorter steps than by default.
EASED = {"min_switch_step_length": 1e-3, "min_terminate_step_length": 1e-6}


def clarabel_attempts(tol: float) -> list[dict[str, Any]]:
    """Settings to try in turn: the first two aim for `tol`, the last only for an answer."""
    eased = EASED | {"max_iter": 400}
    tight = eased | dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
    return [
        tight,
        tight | {"max_step_fraction": 0.8},
        eased | {"max_step_fraction": 0.9, "equilibrate_enable": False},
    ]


# For each solver: the gap that it can be expected to certify, and settings to try in turn.
_SOLVERS: dict[str, tuple[float, list[dict[str, Any]]]] = {
    "CLARABEL": (1e-4, clarabel_attempts(1e-11)),
    "ECOS": (1e-4, [{"max_iters": 500, "abstol": 1e-10, "reltol": 1e-10}, {"max_iters": 500}]),
    "SCS": (1e-3, [{"eps": 1e-7, "max_iters": 20_000}, {"eps": 1e-8, "max_iters": 200_000}]),
    "MOSEK": (1e-4, [{}]),
}
_LICENCE = (
    "MOSEK needs a licence. Get a free academic or trial one at "
    "https://www.mosek.com/license/request/ "
    "and save it as mosek/mosek.lic in your home folder, or name it in MOSEKLM_LICENSE_FILE. "
    "The default solver, InteriorPoint, needs none."
)


class Cvxpy(ConicSolver):
    """A general conic solver, through CVXPY. Its answer is certified like any other.

    These solvers are much slower than `InteriorPoint` here, and often fail from about a thousand
    nodes on. MOSEK's route has not been run under a licence.

    Args:
        name: ``"CLARABEL"``, ``"ECOS"``, ``"SCS"`` or ``"MOSEK"``, in any letter case.
        tol: the relative gap that the certificate must show: by default 1e-4, or 1e-3 for SCS.
        options: the solver's own settings, which override those chosen here.

    >>> Cvxpy("scs")
    Cvxpy('SCS', tol=0.001)
    """

    def __init__(self, name: str = "CLARABEL", tol: float | None = None, **options: Any) -> None:
        self.solver = one_of("name", name.upper() if isinstance(name, str) else name, _SOLVERS)
        self.tol = (
            _SOLVERS[self.solver][0] if tol is None else float(scalar("tol", tol, LEAST_TOL, 0.5))
        )
        self.options = options

    @property
    def name(self) -> str:
        return f"Cvxpy({self.solver})"

    def __repr__(self) -> str:
        return f"Cvxpy({self.solver!r}, tol={self.tol:g})"

    def iterates(self, form: GeometricProgram, start: Start) -> Iterator[Iterate]:
        """One answer for each setting that gives any."""
        import cvxpy as cp

        if self.solver not in cp.installed_solvers():
            raise ImportError(
                f"{self.solver} is not installed: run `pip install {self.solver.lower()}`. "
                + _LICENCE * (self.solver == "MOSEK")
            )
        model = ConicModel(form, start.z)
        for settings in _SOLVERS[self.solver][1]:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # Of inaccuracy, which the certificate judges.
                    model.problem.solve(self.solver, **(settings | self.options))
            except Exception as error:
                if self.solver == "MOSEK" and "licens" in str(error).lower():
                    raise RuntimeError(_LICENCE) from error
                if not isinstance(error, cp.SolverError):
                    raise
            else:
                if (iterate := model.answer()) is not None:
                    yield iterate


class ConicModel:
    """`form` in CVXPY: a cone for each curved term, and a sum for each curved constraint.

    Args:
        centre: the model's variable is ``z - centre``, which keeps its constants small.
    """

    def __init__(self, form: GeometricProgram, centre: np.ndarray) -> None:
        import cvxpy as cp

        self.form, self.centre = form, centre
        self.variable = z = cp.Variable(len(form.c))
        g = form.g + form.F @ centre
        curved = form.sizes[form.row] > 1
        self.terms = np.flatnonzero(curved), np.flatnonzero(~curved)
        self.bounded = np.flatnonzero(form.lo > -np.inf), np.flatnonzero(form.hi < np.inf)
        (bent, flat), (lower, upper) = self.terms, self.bounded
        self.constraints: dict[str, Any] = {}
        if bent.size:
            share = cp.Variable(len(bent))
            rows = np.unique(form.row[bent], return_inverse=True)[1]
            sums = sp.csr_array((np.ones(len(bent)), (rows, np.arange(len(bent)))))
            cone = cp.ExpCone(form.F[bent] @ z + g[bent], np.ones(len(bent)), share)
            self.constraints |= {"cone": cone, "sums": sums @ share <= 1}
        if flat.size:
            self.constraints["flat"] = form.F[flat] @ z + g[flat] <= 0
        if lower.size:
            self.constraints["lower"] = z[lower] >= (form.lo - centre)[lower]
        if upper.size:
            self.constraints["upper"] = z[upper] <= (form.hi - centre)[upper]
        self.problem = cp.Problem(cp.Minimize(form.c @ z), list(self.constraints.values()))

    def answer(self) -> Iterate | None:
        """The solver's last answer, if it has a finite one."""
        if self.variable.value is None:
            return None
        multipliers, (lower, upper) = np.zeros(len(self.form.g)), np.zeros((2, len(self.form.c)))
        places = {
            "cone": (multipliers, self.terms[0]),
            "flat": (multipliers, self.terms[1]),
            "lower": (lower, self.bounded[0]),
            "upper": (upper, self.bounded[1]),
        }
        for key, (array, where) in places.items():
            if key in self.constraints:
                dual = self.constraints[key].dual_value
                array[where] = np.maximum(-dual[0] if key == "cone" else dual, 0.0)
        z = self.centre + self.variable.value
        if not all(np.isfinite(part).all() for part in (z, multipliers, lower, upper)):
            return None
        return Iterate(z, multipliers, lower, upper, 0.0, self.problem.solver_stats.num_iters or 0)
