"""The network, its sparse operators, landscapes and generators."""

from jaxspread.network.graph import Graph
from jaxspread.network.network import Network

__all__ = ["Graph", "Network"]
