"""Heuristic search over plans, on simulated outbreaks or on any other measure of a plan."""
