"""Allocation against uncertain rates."""
