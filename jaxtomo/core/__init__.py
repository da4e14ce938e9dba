"""What a state space, measurement, readout, sampling or solver of your own builds on. See ``docs/extending.md``.

The names in ``__all__`` are public. The modules of this package are not.
"""

from jaxtomo.algebra.pytree import pytree, static
from jaxtomo.core.measurement import Measurement
from jaxtomo.core.model import Evaluation, Model, Point
from jaxtomo.core.parametric import ParametricReadout, ParametricStates
from jaxtomo.core.problem import Problem
from jaxtomo.core.readout import Readout
from jaxtomo.core.sampling import Sampling
from jaxtomo.core.solver import Solver, SolverState
from jaxtomo.core.space import StateSpace

__all__ = [
    "Evaluation",
    "Measurement",
    "Model",
    "ParametricReadout",
    "ParametricStates",
    "Point",
    "Problem",
    "Readout",
    "Sampling",
    "Solver",
    "SolverState",
    "StateSpace",
    "pytree",
    "static",
]
