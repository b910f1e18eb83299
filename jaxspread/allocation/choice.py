"""Which method solves a problem: the one place where solvers are matched with what is asked."""

from jaxspread.allocation.convex.factor_work import QUICK, factors_quickly
from jaxspread.allocation.errors import Unsupported
from jaxspread.allocation.methods.barrier import Barrier
from jaxspread.allocation.methods.implicit import Implicit
from jaxspread.allocation.methods.matrix_free import MatrixFree
from jaxspread.allocation.methods.method import Method
from jaxspread.allocation.methods.preventing import Preventing
from jaxspread.allocation.methods.robust import Robust
from jaxspread.allocation.methods.search import Searching
from jaxspread.allocation.methods.whole_sites import WholeSites
from jaxspread.allocation.problem import AllocationProblem, Feature, pose
from jaxspread.allocation.resources.resources import Resources
from jaxspread.network import Network
from jaxspread.risk.objective import Objective
from jaxspread.solvers.conic.cvxpy_layer import CvxpyLayers
from jaxspread.solvers.conic.cvxpy_solver import Cvxpy
from jaxspread.solvers.first_order.options import FirstOrder
from jaxspread.solvers.interior_point.primal_dual import InteriorPoint
from jaxspread.solvers.search import Search
from jaxspread.solvers.solver import Solver

# Of a solver's family, the first method that does not refuse a problem solves it.
METHODS: tuple[type[Method], ...] = (
    Barrier,
    Robust,
    Preventing,
    Implicit,
    MatrixFree,
    WholeSites,
    Searching,
)
# With no solver named, the first of these that takes the problem does, unless it is too large.
SOLVERS: tuple[Solver, ...] = (InteriorPoint(), FirstOrder(), Cvxpy(), CvxpyLayers(), Search())

# Max risk takes `FirstOrder` hundreds of steps, which add about these seconds for each edge.
_PER_EDGE_OF_MAX = 2.5e-5
# The most steps of an attempt by `InteriorPoint` where `FirstOrder` can take over.
_PATIENCE = 40

_OBJECTIVES = {Feature.RISK, Feature.GROWTH, Feature.SIMULATION}
_UNCERTAIN = {Feature.ONE_WORST_CASE, Feature.DRAWS, Feature.MANY_CASES}


def choose_method(problem: AllocationProblem, solver: Solver | None) -> Method:
    """The method by which `solver` solves `problem`. It raises if there is none."""
    needs = problem.needs
    if not isinstance(solver, Solver | None):
        names = ", ".join(f"{type(each).__name__}()" for each in SOLVERS)
        raise TypeError(f"solver must be one of {names}, not {solver!r}.")
    if problem.traced and needs & _UNCERTAIN:
        raise ValueError(
            "A plan under uncertainty is made outside jit, vmap and grad. For gradients, allocate "
            "on uncertainty.worst(net, objective)."
        )
    if solver is None:
        solver = next((each for each in SOLVERS if _method(each, needs)), SOLVERS[0])
        if _method(FirstOrder(), needs) and not _worth_factoring(problem):
            return _for_a_large(problem)
    if (method := _method(solver, needs)) is None:
        raise Unsupported(_refusal(solver, needs))
    solver.check_installed()  # Now, since an error inside a JAX callback would lose its message.
    return method


def _for_a_large(problem: AllocationProblem) -> Method:
    """The quicker way to the gap of `FirstOrder`. Only a plain budget has a working set."""
    matrix_free = MatrixFree(FirstOrder())
    plain = problem.needs == {Feature.RISK} and problem.cap is None and problem.stages == 1
    if plain and problem.linear.aggregate == "max" and problem.resources.cost_model.linear:
        seconds = QUICK + _PER_EDGE_OF_MAX * len(problem.net.source)
        if factors_quickly(problem.net, problem.linear, seconds):
            return Barrier(InteriorPoint(FirstOrder().tol, _PATIENCE), fallback=matrix_free)
    return matrix_free


def _worth_factoring(problem: AllocationProblem) -> bool:
    """Whether all the solves of `InteriorPoint` would take no longer than `FirstOrder` would."""
    needs, seconds, copies = problem.needs, QUICK, 1
    if needs & {Feature.TRACING, Feature.GRADIENTS}:  # Gradients take longer to compile.
        seconds *= 4
    if Feature.FEW_SITES in needs:  # Some twenty solves, which over stages are in a working set.
        seconds /= 8 if problem.stages < 3 else 1
    if Feature.DRAWS in needs:  # A mean holds every draw; cutting planes hold a few, many times.
        assert problem.uncertainty is not None
        draws = len(problem.members)
        seconds, copies = (
            (2 * seconds, draws) if problem.uncertainty.averaged else (seconds, min(draws, 4))
        )
    return factors_quickly(problem.net, problem.linear, seconds, copies)


def default_solver(net: Network, objective: Objective, resources: Resources) -> Solver:
    """The solver that `allocate` takes for a plain problem when none is named."""
    return choose_method(pose(net, objective, resources), None).solver


def support_table() -> str:
    """What works with which solver, as the manual shows it."""
    rows = [["Problem", *(f"`{type(each).__name__}`" for each in SOLVERS)]]
    rows.append(["---"] * len(rows[0]))
    for feature in Feature:
        taken = (_method(each, frozenset({feature})) for each in SOLVERS)
        rows.append([feature.value, *("yes" if method else "no" for method in taken)])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _methods(solver: Solver) -> list[Method]:
    return [kind(solver) for kind in METHODS if kind.family == solver.family]


def _method(solver: Solver, needs: frozenset[Feature]) -> Method | None:
    return next((method for method in _methods(solver) if not method.refusal(needs)), None)


def _refusal(solver: Solver, needs: frozenset[Feature]) -> str:
    # Name what no method of the solver takes; or else the features that none takes together.
    lacking = needs.intersection(*(method.refusal(needs) for method in _methods(solver)))
    together = needs - _OBJECTIVES if len(needs - _OBJECTIVES) > 1 else needs
    named = [feature.value for feature in Feature if feature in (lacking or together)]
    what = (", nor " if lacking else " together with ").join(named)
    others = [type(each).__name__ for each in SOLVERS if _method(each, needs)]
    remedy = f"use {' or '.join(others)}" if others else "no solver takes all that was asked"
    return f"{solver.name} cannot take {what}: {remedy}."
