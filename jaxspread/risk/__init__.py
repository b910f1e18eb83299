"""Objectives, impact, growth rate and their adjoints."""

from jaxspread.risk.evaluation import evaluate, impact, least_discount
from jaxspread.risk.limits import longest_step
from jaxspread.risk.objectives import GrowthRate, Risk, StagedRisk

__all__ = [
    "GrowthRate",
    "Risk",
    "StagedRisk",
    "evaluate",
    "impact",
    "least_discount",
    "longest_step",
]
