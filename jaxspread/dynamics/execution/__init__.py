"""Choosing a Monte Carlo method, and sharing its runs over cores, devices and hosts."""
