"""Maps, charts and a report. Each picture is a matplotlib figure that pyplot knows nothing of."""

from jaxspread.plot.benefits import comparison
from jaxspread.plot.charts import control, outbreak, risk_curve
from jaxspread.plot.fits import fit
from jaxspread.plot.maps import burn, impact, nodes
from jaxspread.plot.plans import plan
from jaxspread.plot.reports import report
from jaxspread.plot.style import save

__all__ = [
    "burn",
    "comparison",
    "control",
    "fit",
    "impact",
    "nodes",
    "outbreak",
    "plan",
    "report",
    "risk_curve",
    "save",
]
