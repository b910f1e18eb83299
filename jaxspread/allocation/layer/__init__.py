"""Allocation under jit, vmap and grad, solved on the host."""
