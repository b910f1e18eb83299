"""Monte Carlo and mean-field rollouts."""

from jaxspread.dynamics.compartments import Compartments, Front
from jaxspread.dynamics.deterministic import mean_field
from jaxspread.dynamics.monte_carlo import simulate
from jaxspread.dynamics.runs import Runs

__all__ = ["Compartments", "Front", "Runs", "mean_field", "simulate"]
