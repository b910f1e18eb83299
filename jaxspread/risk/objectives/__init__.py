"""The objectives, one file each."""

from jaxspread.risk.objective import Objective, check_fits, node_values
from jaxspread.risk.objectives.expected_cost import ExpectedCost
from jaxspread.risk.objectives.growth_rate import GrowthRate
from jaxspread.risk.objectives.risk import Risk
from jaxspread.risk.objectives.staged_risk import StagedRisk

__all__ = [
    "ExpectedCost",
    "GrowthRate",
    "Objective",
    "Risk",
    "StagedRisk",
    "check_fits",
    "node_values",
]
