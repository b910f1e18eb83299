"""Files in and out."""

from jaxspread.io.archive import load, save
from jaxspread.io.columns import read_nodes
from jaxspread.io.contacts import read_contacts
from jaxspread.io.landscapes import read_landscape
from jaxspread.io.networks import read_edges, read_network
from jaxspread.io.plans import plan_table, write_plan
from jaxspread.io.series import read_observations
from jaxspread.io.weather import read_wind

__all__ = [
    "load",
    "plan_table",
    "read_contacts",
    "read_edges",
    "read_landscape",
    "read_network",
    "read_nodes",
    "read_observations",
    "read_wind",
    "save",
    "write_plan",
]
