"""A free readout: any transition matrix, which needs a reference for every underlying outcome."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.algebra.hermitian import cholesky, identity_like
from jaxtomo.algebra.pytree import Leaf, pytree
from jaxtomo.core.readout import Readout, Response
from jaxtomo.description.binning import Edges, Sample
from jaxtomo.description.experiment import Experiment
from jaxtomo.description.outcomes import outcome_labels, underlying_povm
from jaxtomo.models.designs.base import BaseDesign
from jaxtomo.models.designs.dense import populations
from jaxtomo.models.measurements.local import reads_each_qubit
from jaxtomo.models.readouts.brightness import determine_poisson
from jaxtomo.models.readouts.kind import ReadoutKind
from jaxtomo.models.readouts.references import photon_names, spelt, suitable_names
from jaxtomo.models.readouts.rivals import blurred, relabelled, table_separation
from jaxtomo.notation.settings import parse_pulses

_SMALLEST = 1e-7
_POORLY_CONDITIONED = 100
_MOST_NAMED = 32  # outcomes, up to which the missing references are worked out


@pytree
class FreeReadout(Readout):
    """Any transition matrix. The parameters are Q itself."""

    name: ClassVar[str] = "free"
    global_gap: ClassVar[bool] = True
    has_rivals: ClassVar[bool] = True
    _takes_empty_runs: ClassVar[bool] = True
    unmixing: Leaf  # (outcomes, runs): the pseudo-inverse of the references' populations

    def transition(self, parameters: Array) -> Array:
        return parameters

    def for_runs(self, runs: np.ndarray) -> Readout:
        return replace(self, unmixing=self.unmixing[..., runs])

    def for_references(self, populations: np.ndarray) -> Readout:
        return FreeReadout(np.linalg.pinv(populations))

    def parameters_for(self, transition: np.ndarray) -> np.ndarray | None:
        return transition

    def describe(self, parameters: Array) -> dict[str, Any] | None:
        return None

    def unmixed(self, frequencies: Array) -> Array:
        """The references' estimate of the parameters, which is linear and unbiased."""
        return self.unmixing @ frequencies

    def start(self, counts: Array) -> Array:
        """The pseudo-inverse estimate, with its negative entries cut off and every bin left possible."""
        frequencies = counts / jnp.maximum(counts.sum(-1, keepdims=True), 1e-30)
        return self.interior(jnp.maximum(self.unmixed(frequencies), 0), jnp.asarray(1e-3, counts.dtype))

    def interior(self, parameters: Array, margin: Array) -> Array:
        raised = parameters + margin
        return raised / raised.sum(-1, keepdims=True)

    def scatter(self, key: Array, parameters: Array) -> Array:
        flat = jax.random.dirichlet(key, jnp.ones_like(parameters), dtype=parameters.dtype)
        return 0.5 * (parameters + flat)

    def separation(self, counts: Array) -> Array:
        return table_separation(self.unmixing, counts, min(len(self.unmixing), counts.shape[1]))

    def rivals(self, parameters: Array) -> Array:
        return jnp.concatenate([relabelled(parameters), blurred(parameters)])

    def gap(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Array:
        """Σ_k max_c G[k, c] − Σ Q·G, the closed form of the linear program over transition matrices."""
        return (parameters * (gradient.max(-1, keepdims=True) - gradient)).sum()

    def response(self, parameters: Array, blocks: Array, stiffness: Array) -> Response:
        """Bins are coupled only by the sums of Q's rows, so the cost is linear in their number."""
        # The damping keeps a bin that nobody saw from being infinitely soft.
        _, root = cholesky(blocks + (stiffness.T + 1)[:, :, None] * identity_like(blocks))
        compliance = jnp.einsum("cjk,cjl->ckl", root, root)
        _, root = cholesky(compliance.sum(0))
        shares = compliance @ (root.T @ root)

        def respond(forces: Array) -> Array:
            loose = jnp.einsum("ckl,nlc->nkc", compliance, forces)
            return loose - jnp.einsum("ckl,nl->nkc", shares, loose.sum(-1))

        return respond

    def direction(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Array:
        """The curvature in an entry is about (shots with outcome k) / Q[k, c], and entries span many decades."""
        shots = populations.T @ (information * (populations @ parameters)).sum(-1, keepdims=True)
        return parameters * (gradient - (parameters * gradient).sum(-1, keepdims=True)) / shots

    def project(self, parameters: Array) -> Array:
        import optax  # Only the first-order solvers need it, and it is slow to import.

        return jax.vmap(optax.projections.projection_simplex)(parameters)


class FreeKind(ReadoutKind):
    name = "free"

    def readout(self, experiment: Experiment, design: BaseDesign, samples: Sequence[Sample], edges: Edges) -> Readout:
        return FreeReadout(np.linalg.pinv(design.reference_populations))

    def obstacle(self, experiment: Experiment, design: BaseDesign) -> str | None:
        rank = _rank(design.known[design.references])
        if rank == design.outcomes:
            return None
        return (
            "the references cannot determine a free transition matrix Q: "
            f"their populations span {rank} of the {design.outcomes} underlying outcomes"
        )

    def references_to_add(self, experiment: Experiment, design: BaseDesign) -> str | None:
        return _completing(experiment, design)

    def warnings(self, experiment: Experiment, design: BaseDesign) -> list[str]:
        condition = np.linalg.cond(np.unique(design.known[design.references].round(9), axis=0))
        if condition < _POORLY_CONDITIONED:
            return []
        others = [name for name in suitable_names(experiment, design) if name != self.name]
        otherwise = ""
        if others:
            otherwise = f", or use {spelt(others)}"
        elif determine_poisson(experiment, design):
            otherwise = f", or record photon counts and use {spelt(photon_names())}"
        return [
            f"The references determine a free readout poorly: their populations have condition number {condition:.3g}. "
            f"Add references with other populations{otherwise}."
        ]


def _rank(rows: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(rows, tol=_SMALLEST)) if len(rows) else 0


def _completing(experiment: Experiment, design: BaseDesign) -> str:
    """References that complete the rank: pulses on a known state where they do, or else basis states."""
    space = experiment.space
    rows = design.known[design.references]
    if design.representation == "blocks":
        return (
            'references of many other populations, such as a known state with scan = {pulses = "R(theta, 0)"}, '
            f"though for {space.sites} ions even those fix Q poorly"
        )
    if design.outcomes > _MOST_NAMED and reads_each_qubit(experiment):
        return f"references on all {design.outcomes:,} basis states"
    candidates = []
    povm = underlying_povm(experiment)
    if space.qubits:
        angles = ["pi", "pi/2", *(f"{k}pi/{space.sites + 2}" for k in range(1, space.sites + 2)), "0"]
        for name, state in list(experiment.known.items())[:1]:
            for text in (f"R({angle}, 0)" for angle in angles):
                row = populations(povm, parse_pulses(text, space).unitary(), state.density())
                candidates.append((f'state = "{name}" with pulses = "{text}"', row))
    for index, row in enumerate(np.einsum("kaa->ak", povm).real):
        digits = np.unravel_index(index, (space.levels,) * space.sites)
        candidates.append((f'state = "|{"".join(map(str, digits))}>"', row))
    needed = []
    for text, row in candidates:
        if _rank(more := np.vstack([rows, row])) > _rank(rows):
            rows = more
            needed.append(text)
        if _rank(rows) == design.outcomes:
            rest = f", and {len(needed) - 4} more" if len(needed) > 4 else ""
            return f"a reference run of {', and one of '.join(needed[:4])}{rest}"
    label = outcome_labels(experiment)[int(np.abs(np.linalg.svd(rows)[2][-1]).argmax())]
    return f"references that tell {label} from the others, or merge effects that are linearly dependent"
