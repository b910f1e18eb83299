"""Maps, charts and a report. Each picture is a matplotlib figure that pyplot knows nothing of."""

from jaxspread.plot.benefits import comparison
from jaxspread.plot.charts import control, outbreak, risk_curve
from jaxspread.plot.fits import fit
from jaxspread.plot.forecast_page import forecast_report
from jaxspread.plot.forecasts import forecast, reproduction
from jaxspread.plot.maps import burn, impact, nodes
from jaxspread.plot.plans import plan
from jaxspread.plot.reports import report
from jaxspread.plot.style import save

__all__ = [
    "burn",
    "comparison",
    "control",
    "fit",
    "forecast",
    "forecast_report",
    "impact",
    "nodes",
    "outbreak",
    "plan",
    "report",
    "reproduction",
    "risk_curve",
    "save",
]
