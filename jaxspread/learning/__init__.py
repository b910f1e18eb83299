"""Rates from time series: estimates, their uncertainty, and the networks that data allow."""

from jaxspread.learning.calibration import calibrate
from jaxspread.learning.coherent import coherent_set
from jaxspread.learning.fit import Fit
from jaxspread.learning.mixing import mixing_shares
from jaxspread.learning.observations import Observations
from jaxspread.learning.reproduction import reproduction_number
from jaxspread.learning.settings import Background

__all__ = [
    "Background",
    "Fit",
    "Observations",
    "calibrate",
    "coherent_set",
    "mixing_shares",
    "reproduction_number",
]
