"""Maximum-likelihood and semidefinite solvers. All are pure, and work under ``jit`` and ``vmap``."""
