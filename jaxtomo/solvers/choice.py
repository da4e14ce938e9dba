"""Which solver suits a model, from a count of the multiplications that each would need."""

import math

from jaxtomo import policy
from jaxtomo.core.model import Model
from jaxtomo.errors import InputError
from jaxtomo.solvers.loop import SOLVERS


def newton_cost(model: Model) -> float:
    """The multiplications in one Newton step, of which a fit takes about ten."""
    if model.span is None:
        return math.inf
    probes, outcomes, states, rank = model.span.loadings.shape
    size = model.space.dimension
    bins = model.shape[1]
    return float(states * rank * (8 * size**3 + 4 * rank * size**2) + (probes + outcomes) * bins * (states * rank) ** 2)


def gradient_cost(model: Model) -> float:
    """The same for a tenth of a fit by the gradient method, whose many small operations each have an overhead."""
    return 100 * (2 * model.measurement.cost + 60 * model.space.cost + 100 * math.prod(model.shape) + 2e5)


def fit_cost(model: Model) -> float:
    return min(newton_cost(model), gradient_cost(model))


def choose_solver(model: Model, solver: str) -> str:
    if solver == "auto":
        return "newton" if newton_cost(model) < min(gradient_cost(model), policy.NEWTON_UP_TO_COST) else "gradient"
    if solver not in SOLVERS:
        raise InputError(f"there is no solver '{solver}'. Choose auto, {', '.join(SOLVERS)}.")
    if solver == "newton" and newton_cost(model) > 10 * policy.NEWTON_UP_TO_COST:
        raise InputError("this experiment is too large for the newton solver. Choose auto or gradient.")
    return solver


def second_solver(model: Model, first: str) -> str:
    """For fits that the first choice could not certify."""
    if first == "newton":
        return "rhor"
    return "newton" if newton_cost(model) < policy.NEWTON_UP_TO_COST else first
