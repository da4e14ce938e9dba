"""The public pure functions that stand on the solvers. They work under ``jit`` and ``vmap``."""
