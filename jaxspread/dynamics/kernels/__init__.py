"""The Monte Carlo methods that are written in JAX: frontier, thinning and sweep."""
