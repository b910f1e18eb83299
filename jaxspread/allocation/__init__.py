"""From a network, an objective and resources to a certified plan."""
