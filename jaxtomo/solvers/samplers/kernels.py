"""One chain of either sampler, advanced by a block of draws. The caller batches the chains."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtomo.algebra.hermitian import dagger, eigensystem, from_real, inner, to_real
from jaxtomo.algebra.multinomial import mix_bits, uniform_from_bits
from jaxtomo.algebra.pytree import Leaf, select
from jaxtomo.solvers.samplers.posterior import Posterior, input_marginal, on_input

SAMPLERS = ("gradient", "walk")
BLOCK = 32  # draws
_TARGET_ACCEPTANCE = {"gradient": 0.8, "walk": 0.27}
_ADAPTATION_RATE = 0.5  # the change of ln(step) in a draw of warm-up, per unit of acceptance above the target

# What ``chain_kernel`` gives for many chains, each (chains, draws, ...): the fields of ``_Sample``, "acceptance"
# and "step".
Block = dict[str, Any]


class Tuning(NamedTuple):
    """What all chains share. Draws count only while it stays the same and ``adapting`` is 0."""

    root: Leaf  # the square root of the proposals' covariance: a matrix, or a vector if it is diagonal
    moves: Leaf  # between two draws: the leapfrog steps of a trajectory, or the proposals of a sweep
    adapting: Leaf  # 1 while each chain adjusts its step size


class Chain(NamedTuple):
    position: Leaf
    # Two step sizes. The walk has one for the states and one for the readout. The gradient sampler uses the first.
    step: Leaf
    seed: Leaf  # (2,) of uint32, new for each block


class _Sample(NamedTuple):
    """A position, and what was computed there."""

    position: Array
    log_density: Array
    states: Array  # in the coordinates of ``to_real``
    gradient: Array | None = None  # of the log density; the walk has none


class _Trajectory(NamedTuple):
    position: Array
    momentum: Array
    gradient: Array


class _Transition(NamedTuple):
    sample: _Sample
    acceptance: Array  # (2,): the probability of accepting a proposal, for each step size


class _Current(NamedTuple):
    sample: _Sample
    step: Array


_Draw = Callable[[_Sample, Array, Array], _Transition]  # from a sample, the step sizes and the index of the draw


def _uniforms(seed: Array, index: Array, count: int) -> Array:
    streams = mix_bits(jnp.arange(count, dtype=jnp.uint32) ^ seed[0]) + seed[1]
    return uniform_from_bits(mix_bits(streams), seed[0], index)


def _normals(uniforms: Array, real_type: Any) -> Array:
    return (2**0.5 * lax.erf_inv(2 * uniforms - 1)).astype(real_type)


def _acceptance(gain: Array) -> Array:
    """The Metropolis probability of accepting a proposal that raises the log density by ``gain``."""
    return jnp.where(jnp.isfinite(gain), jnp.exp(jnp.minimum(gain, 0)), 0)


def _times(root: Array, vector: Array) -> Array:
    return root * vector if root.ndim == 1 else root @ vector


def _hamiltonian(posterior: Posterior, tuning: Tuning, chain: Chain) -> tuple[_Draw, _Sample]:
    """Hamiltonian Monte Carlo. Each trajectory has a random step size, so that none can be periodic."""
    gradient_at = jax.grad(lambda position: posterior.log_density(position)[0])

    def evaluate(position: Array, gradient: Array) -> _Sample:
        log_density, states = posterior.log_density(position)
        return _Sample(position, log_density, to_real(states), gradient)

    def draw(current: _Sample, step: Array, index: Array) -> _Transition:
        assert current.gradient is not None
        uniforms = _uniforms(chain.seed, index, posterior.size + 3)
        initial_momentum = _normals(uniforms[3:], step.dtype)
        jitter = 0.7 + 0.6 * uniforms[0]
        # One trajectory in twenty takes short steps, which lets a chain leave a region of high curvature.
        shortening = jnp.where(uniforms[1] < 0.05, 0.2, 1).astype(step.dtype)
        step_size = step[0] * jitter * shortening

        def leapfrog(_: Array, trajectory: _Trajectory) -> _Trajectory:
            position = trajectory.position + step_size * _times(tuning.root, trajectory.momentum)
            gradient = gradient_at(position)
            momentum = trajectory.momentum + step_size * _times(tuning.root.T, gradient)
            return _Trajectory(position, momentum, gradient)

        # The momentum runs half a step ahead of the position, and is taken back by that at the end.
        momentum = initial_momentum + 0.5 * step_size * _times(tuning.root.T, current.gradient)
        start = _Trajectory(current.position, momentum, gradient=0 * initial_momentum)
        end = lax.fori_loop(0, tuning.moves, leapfrog, start)
        final_momentum = end.momentum - 0.5 * step_size * _times(tuning.root.T, end.gradient)
        proposal = evaluate(end.position, end.gradient)
        kinetic_loss = 0.5 * (initial_momentum**2 - final_momentum**2).sum()
        acceptance = _acceptance(proposal.log_density - current.log_density + kinetic_loss)
        accepted = uniforms[2] < acceptance
        return _Transition(select(accepted, proposal, current), jnp.stack([acceptance, acceptance]))

    return draw, evaluate(chain.position, gradient_at(chain.position))


def purification(posterior: Posterior, entries: Array) -> Array:
    """The nearest T, (states, d, d), with Tr(T T†) = 1, or for a channel with Tr_out(T T†) = 1."""
    factors = from_real(entries.reshape(posterior.state_shape[0], -1))
    if posterior.inputs == 1:
        return factors * lax.rsqrt(inner(factors, factors))[:, None, None]
    values, vectors = eigensystem(input_marginal(factors @ dagger(factors), posterior.inputs))
    return on_input((vectors * lax.rsqrt(values)[:, None, :]) @ dagger(vectors), factors)


def _walk(posterior: Posterior, tuning: Tuning, chain: Chain) -> tuple[_Draw, _Sample]:
    """Faist and Renner's Metropolis–Hastings walk: add normal numbers to T, and return to the sphere.

    Moves of the readout, where it has parameters, alternate with those.
    """
    size = len(chain.position)
    readout_start = size - posterior.anchor.size

    def evaluate(entries: Array, log_readout: Array) -> _Sample:
        factors = purification(posterior, entries)
        states = factors @ dagger(factors) * (1 / posterior.inputs)
        position = jnp.concatenate([to_real(factors).ravel(), log_readout])
        return _Sample(position, posterior.log_weight(states, log_readout), to_real(states))

    def draw(current: _Sample, step: Array, index: Array) -> _Transition:
        def move(count: Array, sweep: _Transition) -> _Transition:
            uniforms = _uniforms(chain.seed, index * tuning.moves + count, size + 2)
            noise = _normals(uniforms[2:], step.dtype)

            sample = sweep.sample
            entries = sample.position[:readout_start] + step[0] * noise[:readout_start]
            proposal = evaluate(entries, sample.position[readout_start:])
            state_acceptance = _acceptance(proposal.log_density - sample.log_density)
            sample = select(uniforms[0] < state_acceptance, proposal, sample)

            readout_acceptance = state_acceptance
            if posterior.anchor.size:
                log_readout = sample.position[readout_start:] + step[1] * _times(tuning.root, noise[readout_start:])
                proposal = evaluate(sample.position[:readout_start], log_readout)
                readout_acceptance = _acceptance(proposal.log_density - sample.log_density)
                sample = select(uniforms[1] < readout_acceptance, proposal, sample)

            acceptance = jnp.stack([state_acceptance, readout_acceptance])
            return _Transition(sample, sweep.acceptance + acceptance / tuning.moves)

        return lax.fori_loop(0, tuning.moves, move, _Transition(current, acceptance=0 * step))

    return draw, evaluate(chain.position[:readout_start], chain.position[readout_start:])


def chain_kernel(shared: tuple[Posterior, Tuning], chain: Chain, sampler: str) -> dict[str, Array]:
    """For ``run_jobs``: ``BLOCK`` draws. The states are in the coordinates of ``to_real``."""
    posterior, tuning = shared
    build = _hamiltonian if sampler == "gradient" else _walk
    with jax.default_matmul_precision("highest"):
        draw, start = build(posterior, tuning, chain)

        def advance(current: _Current, index: Array) -> tuple[_Current, dict[str, Array]]:
            sample, acceptance = draw(current.sample, current.step, index)
            excess = acceptance - _TARGET_ACCEPTANCE[sampler]
            step = current.step * jnp.exp(tuning.adapting * _ADAPTATION_RATE * excess)
            record = {name: value for name, value in sample._asdict().items() if value is not None}
            record |= {"acceptance": acceptance[0], "step": step}
            return _Current(sample, jnp.minimum(step, 2)), record

        _, block = lax.scan(advance, _Current(start, chain.step), jnp.arange(BLOCK, dtype=tuning.moves.dtype))
        return block
