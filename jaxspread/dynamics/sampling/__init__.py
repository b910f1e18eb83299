"""Random draws, and the scalar loops that they and the kernels are built from, in JAX."""
