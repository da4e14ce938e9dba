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
_AIMS = {"gradient": 0.8, "walk": 0.27}  # for the share of proposals that are accepted
_GAIN = 0.5


class Tuning(NamedTuple):
    """What all chains share. Draws count only while it stays the same and ``adapting`` is 0."""

    root: Leaf  # Steps are root @ normal numbers, or root * normal numbers if it is a vector.
    moves: Leaf  # between two draws: the leapfrog steps of a trajectory, or the proposals of a sweep
    adapting: Leaf  # 1 while each chain adjusts its step


class Chain(NamedTuple):
    position: Leaf
    step: (
        Leaf  # (2,). The walk has one for the states and one for the readout, and the gradient sampler uses the first.
    )
    seed: Leaf  # (2,) of uint32, new for each block


def _uniforms(seed: Array, index: Array, count: int) -> Array:
    streams = mix_bits(jnp.arange(count, dtype=jnp.uint32) ^ seed[0]) + seed[1]
    return uniform_from_bits(mix_bits(streams), seed[0], index)


def _normals(uniforms: Array, real_type: Any) -> Array:
    return (2**0.5 * lax.erf_inv(2 * uniforms - 1)).astype(real_type)


def _chance(gain: Array) -> Array:
    """Of accepting a proposal that raises the log density by ``gain``."""
    return jnp.where(jnp.isfinite(gain), jnp.exp(jnp.minimum(gain, 0)), 0)


def _times(root: Array, vector: Array) -> Array:
    return root * vector if root.ndim == 1 else root @ vector


def _hamiltonian(posterior: Posterior, tuning: Tuning, chain: Chain) -> tuple[Callable, dict[str, Array]]:
    """Hamiltonian Monte Carlo. Each trajectory has its own random step, so that none can be periodic."""
    slope = jax.grad(lambda position: posterior.log_density(position)[0])

    def visit(position: Array, gradient: Array) -> dict[str, Array]:
        height, states = posterior.log_density(position)
        return {"position": position, "gradient": gradient, "height": height, "states": to_real(states)}

    def draw(here: dict[str, Array], step: Array, index: Array) -> tuple[dict[str, Array], Array]:
        uniforms = _uniforms(chain.seed, index, posterior.size + 3)
        start = _normals(uniforms[3:], step.dtype)
        # A short step now and then lets a chain leave a place that is too stiff for the usual ones.
        length = step[0] * (0.7 + 0.6 * uniforms[0]) * jnp.where(uniforms[1] < 0.05, 0.2, 1).astype(step.dtype)

        def leap(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            position = carry[0] + length * _times(tuning.root, carry[1])
            gradient = slope(position)
            return position, carry[1] + length * _times(tuning.root.T, gradient), gradient

        momentum = start + 0.5 * length * _times(tuning.root.T, here["gradient"])
        position, momentum, gradient = lax.fori_loop(0, tuning.moves, leap, (here["position"], momentum, 0 * start))
        momentum -= 0.5 * length * _times(tuning.root.T, gradient)
        there = visit(position, gradient)
        chance = _chance(there["height"] - here["height"] + 0.5 * (start**2 - momentum**2).sum())
        return select(uniforms[2] < chance, there, here), jnp.stack([chance, chance])

    return draw, visit(chain.position, slope(chain.position))


def purification(posterior: Posterior, entries: Array) -> Array:
    """The nearest T, (states, d, d), with Tr(T T†) = 1, or for a channel with Tr_out(T T†) = 1."""
    factors = from_real(entries.reshape(posterior.state_shape[0], -1))
    if posterior.inputs == 1:
        return factors * lax.rsqrt(inner(factors, factors))[:, None, None]
    values, vectors = eigensystem(input_marginal(factors @ dagger(factors), posterior.inputs))
    return on_input((vectors * lax.rsqrt(values)[:, None, :]) @ dagger(vectors), factors)


def _walk(posterior: Posterior, tuning: Tuning, chain: Chain) -> tuple[Callable, dict[str, Array]]:
    """Faist and Renner's Metropolis–Hastings walk: add normal numbers to T, and return to the sphere.

    Moves of the readout, where it has parameters, alternate with those.
    """
    size = len(chain.position)
    cut = size - posterior.anchor.size

    def visit(entries: Array, logarithms: Array) -> dict[str, Array]:
        factors = purification(posterior, entries)
        states = factors @ dagger(factors) * (1 / posterior.inputs)
        position = jnp.concatenate([to_real(factors).ravel(), logarithms])
        return {"position": position, "height": posterior.log_weight(states, logarithms), "states": to_real(states)}

    def draw(here: dict[str, Array], step: Array, index: Array) -> tuple[dict[str, Array], Array]:
        def move(count: Array, carry: tuple[dict[str, Array], Array]) -> tuple[dict[str, Array], Array]:
            here = carry[0]
            chances = []
            uniforms = _uniforms(chain.seed, index * tuning.moves + count, size + 2)
            noise = _normals(uniforms[2:], step.dtype)
            for part in range(1 + (cut < size)):
                entries = here["position"][:cut]
                logarithms = here["position"][cut:]
                if part == 0:
                    there = visit(entries + step[0] * noise[:cut], logarithms)
                else:
                    there = visit(entries, logarithms + step[1] * _times(tuning.root, noise[cut:]))
                chances.append(_chance(there["height"] - here["height"]))
                here = select(uniforms[part] < chances[-1], there, here)
            return here, carry[1] + jnp.stack([chances[0], chances[-1]]) / tuning.moves

        return lax.fori_loop(0, tuning.moves, move, (here, 0 * step))

    return draw, visit(chain.position[:cut], chain.position[cut:])


def chain_kernel(shared: tuple[Posterior, Tuning], chain: Chain, sampler: str) -> dict[str, Array]:
    """For ``run_jobs``: ``BLOCK`` draws. The states are in the coordinates of ``to_real``."""
    posterior, tuning = shared
    with jax.default_matmul_precision("highest"):
        draw, start = (_hamiltonian if sampler == "gradient" else _walk)(posterior, tuning, chain)

        def advance(carry: tuple[dict[str, Array], Array], index: Array) -> tuple[Any, dict[str, Array]]:
            here, chance = draw(*carry, index)
            step = carry[1] * jnp.exp(tuning.adapting * _GAIN * (chance - _AIMS[sampler]))
            return (here, jnp.minimum(step, 2)), here | {"acceptance": chance[0], "step": step}

        return lax.scan(advance, (start, chain.step), jnp.arange(BLOCK, dtype=tuning.moves.dtype))[1]
