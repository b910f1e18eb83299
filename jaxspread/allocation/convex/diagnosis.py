"""Which discount would do, where no plan has a finite risk."""

from dataclasses import replace

import numpy as np

from jaxspread.allocation.convex.optimum import growth_program, solve
from jaxspread.allocation.convex.program import Candidate, Program
from jaxspread.allocation.convex.terms import build_system, growth_shift
from jaxspread.allocation.plan import INFEASIBLE
from jaxspread.network import Network
from jaxspread.risk.recurrence import Recurrence
from jaxspread.solvers.interior_point.primal_dual import InteriorPoint


def diagnosed(
    net: Network, recurrence: Recurrence, program: Program, found: Candidate
) -> Candidate:
    """`found` with its `finite_discount`, given the best that spending can do, if it needs one."""
    if found.code != INFEASIBLE or not np.isinf(found.value):
        return found
    if recurrence.clock is not None:
        radius = solve(growth_program(program), InteriorPoint(), thrifty=False).value
        return found.with_(finite_discount=float(recurrence.discount) / radius)
    # Only spread between an outbreak and a cost counts, and the system has kept just that.
    matters, space = np.isin(1 + np.arange(net.n), program.system.state_origin), program.space
    core = net.replace(beta=net.beta * matters[net.source] * matters[net.target])
    shift = growth_shift([core], space)
    system = build_system(core, replace(recurrence, aggregate="growth"), space, shift)
    growth = solve(Program(system, space, None, shift), InteriorPoint(), thrifty=False)
    return found.with_(finite_discount=growth.risk)
