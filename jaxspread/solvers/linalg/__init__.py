"""Sparse and block linear algebra on the host."""
