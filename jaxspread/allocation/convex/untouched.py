"""An objective's value on the host, for callers that would otherwise compile only to get it."""

import jax
import numpy as np

from jaxspread.allocation.convex.factor_work import factors_quickly
from jaxspread.allocation.problem import pose
from jaxspread.allocation.resources.resources import Resources
from jaxspread.network import Network
from jaxspread.risk.objective import Objective


def plain_value(net: Network, objective: Objective) -> float:
    """`evaluate` in 64 bits. It compiles nothing where the network can be factored."""
    nothing = Resources(beta_min=1.0, edges=np.zeros(len(net.source), bool))
    problem = pose(net, objective, nothing).within(budget=0.0)
    if problem.recurrence is not None and factors_quickly(net, problem.recurrence):
        program = problem.program
        return program.system.value(np.zeros(0))[0] - program.shift
    from jaxspread.risk.evaluation import evaluate

    with jax.enable_x64(True):
        return float(evaluate(net, objective))
