"""The text notation for angles, states, pulses and observables. It is parsed, never evaluated."""

from jaxtomo.notation.arithmetic import parse_angle
from jaxtomo.notation.matrices import ArrayLoader
from jaxtomo.notation.observables import Observable, parse_observable
from jaxtomo.notation.settings import Pulse, Setting, parse_basis, parse_pulses, unitary_setting
from jaxtomo.notation.states import State, parse_state

__all__ = [
    "ArrayLoader",
    "Observable",
    "Pulse",
    "Setting",
    "State",
    "parse_angle",
    "parse_basis",
    "parse_observable",
    "parse_pulses",
    "parse_state",
    "unitary_setting",
]
