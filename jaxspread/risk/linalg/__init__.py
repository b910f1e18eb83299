"""Linear solves and the Perron root, in JAX and with their adjoints."""
