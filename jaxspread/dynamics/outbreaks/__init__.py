"""Outbreaks followed case by case, one run to a thread, in kernels that Numba compiles.

The same source serves the CPU and a GPU. Importing this folder loads Numba, so the rest of the
package imports it only inside the functions that run it.

| Kernel | Follows | Gradients |
|---|---|---|
| `percolation` | final size without reinfection, which needs no clock | dominators |
| `passage` | a `Front`; or the same diseases with a deadline or a discount | retimed subtrees |
| `contacts` | any `Compartments`, with populations and changing rates | dominators or the score |
"""
