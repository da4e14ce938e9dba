"""Which solver suits a model, from a count of the multiplications that each would need."""

import math
from collections.abc import Sequence
from dataclasses import fields, is_dataclass

from jaxtomo import policy, registry
from jaxtomo.core.model import Model
from jaxtomo.core.protocol import check_protocol
from jaxtomo.core.solver import Solver
from jaxtomo.errors import InputError
from jaxtomo.solvers.lbfgs import LBFGS
from jaxtomo.solvers.newton import Newton
from jaxtomo.solvers.rhor import RhoR

Asked = str | Solver  # a solver, its name, or "auto"


def solver_named(asked: Asked) -> Solver | None:
    """None leaves the choice open."""
    if not isinstance(asked, str):
        check_protocol("solver", asked, Solver)
        if not is_dataclass(asked) or not vars(asked).keys() <= {option.name for option in fields(asked)}:
            raise InputError(
                f"`solver` is a {type(asked).__name__} whose options are not the fields of a dataclass, so a change of "
                "them would go unseen. Decorate its class with @dataclasses.dataclass(frozen=True)."
            )
        return asked
    name = "gradient" if asked == "lbfgs" else asked
    if name != "auto" and name not in registry.names("solver"):
        raise InputError(f"there is no solver '{asked}'. Choose auto, {', '.join(registry.names('solver'))}.")
    return None if name == "auto" else registry.kind("solver", name)()


def _usable(solvers: Sequence[Solver], model: Model, constrained: bool = False) -> list[Solver]:
    suited = [solver.suited_to(model) for solver in solvers]
    return [solver for solver in suited if solver.obstacle(model, constrained) is None]


def _cheapest(model: Model, constrained: bool = False) -> Solver | None:
    def weight(solver: Solver) -> float:
        cost = solver.cost(model)
        return math.inf if solver.is_second_order and cost >= policy.NEWTON_UP_TO_COST else cost

    return min(_usable([LBFGS(), Newton()], model, constrained), key=weight, default=None)


def fit_cost(model: Model) -> float:
    """The multiplications in a tenth of a fit by the cheapest method."""
    return min(solver.cost(model) for solver in _usable([LBFGS(), Newton()], model) or [Solver()])


def choose_solver(model: Model, asked: Asked = "auto", constrained: bool = False) -> Solver:
    """A solver that was asked for also serves the fits with a constraint, if it can."""
    solver = solver_named(asked)
    if solver is not None:
        solver = solver.suited_to(model)
        obstacle = solver.obstacle(model)
        if obstacle is not None:
            names = [usable.name for usable in _usable([Newton(), RhoR(), LBFGS()], model)]
            raise InputError(
                f"the solver {solver.name} does not apply: {obstacle}. Choose {', '.join(['auto', *names])}."
            )
        if solver.obstacle(model, constrained) is None:
            return solver
    solver = _cheapest(model, constrained)
    if solver is None and constrained:
        raise InputError(
            "this model has no constrained fit, and so no profile. Use the linear or a bootstrap interval."
        )
    if solver is None:
        raise InputError(f"no built-in solver fits a space of the family {model.space.family!r}. Give your own.")
    return solver


def second_solver(model: Model, first: Solver) -> Solver | None:
    """For fits that the first choice could not certify."""
    if first.is_second_order:
        return next(iter(_usable([RhoR(), LBFGS()], model)), None)
    return next(
        (newton for newton in _usable([Newton()], model) if newton.cost(model) < policy.NEWTON_UP_TO_COST), None
    )


def suits_lanes(model: Model, solver: Solver) -> bool:
    """Whether fits are so small that a batch of them is fastest on the last axis."""
    return solver.suits_lanes and fit_cost(model) < policy.LANES_BELOW_COST


def fit_bytes(model: Model, solver: Solver) -> float:
    """Roughly the memory that one fit of a batch holds on a device."""
    states = 16 * model.space.count * model.space.dimension**2
    tables = 8 * math.prod(model.shape)
    if solver.is_second_order and model.span is not None:
        rank = model.span.basis.shape[1] + 1
        return 4 * rank * (states + model.space.count * tables) + 32 * states + 4 * model.readout.cost
    return 100 * states + 32 * tables + 4 * model.readout.cost
