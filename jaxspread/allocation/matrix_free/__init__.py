"""Allocation wholly in JAX, by `FirstOrder`."""
