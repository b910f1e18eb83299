"""Implicit differentiation of plans that are solved on the host."""
