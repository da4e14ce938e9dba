"""Linear algebra: operators on ions in NumPy, and small-matrix kernels in JAX."""
