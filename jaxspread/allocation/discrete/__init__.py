"""Searches over sets of sites."""
