"""The gradient of the Bell fidelity beside differences of refits, and its cost in fits.

python experiments/derivative_checks.py [data sets for each state]
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from common import loaded
from design_gain import paper

import jaxtomo as jt

jax.config.update("jax_enable_x64", True)
BELL = np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2
# With these too, the fidelity stays identifiable when the angles move. Without them its estimate would be arbitrary.
MORE = ("R(1, 0.7)", "R(2, 2)", "R(0.7, 4)", "R(2.2, 5.5)")


def fidelity(model, counts, angles, tolerance=None):
    return jnp.trace(BELL @ jt.fit(model.adjusted(angles=angles), counts, tolerance).states[0]).real


values = jax.jit(jax.vmap(fidelity, (None, 0, 0, None)))
gradients = jax.jit(jax.vmap(jax.grad(fidelity, (1, 2)), (None, 0, 0)))


def seconds(function, *arguments):
    start = time.process_time()
    jax.block_until_ready(function(*arguments))
    return time.process_time() - start


def relative_errors(model, counts, angles, gradient, moves):
    """Against the best of some step sizes: a long step may cross a change of rank, and a short one sees rounding."""
    found = sum(
        (np.where(move, slope, 0) * move).reshape(len(move), -1).sum(1)
        for slope, move in zip(gradient, moves, strict=True)
    )

    def moved(step):
        return values(model, counts + step * moves[0], angles + step * moves[1], 1e-8)

    errors = [np.abs(found - (moved(step) - moved(-step)) / (2 * step)) for step in (3e-2, 1e-2, 3e-3, 1e-3)]
    return np.min(errors, 0) / np.sqrt(np.nanmean(found**2))


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    rng = np.random.default_rng(0)
    print("white noise  by      NaN  median error  within 1e-4")
    for noise in (0.3, 0.01, 0):
        document = paper(noise)
        document["run"] += [{"state": "bell", "pulses": pulses, "shots": 5000} for pulses in MORE]
        model, expected = jt.prepare(loaded(document), adjustable=True)
        counts = rng.multinomial(5000, np.array(expected) / np.sum(expected, 1)[:, None], (count, 12)).astype(float)
        angles = np.repeat(model.angles[None], count, 0)
        turn = 0.01 * rng.normal(size=angles.shape)
        change = rng.normal(size=counts.shape) * np.sqrt(counts)
        gradient = gradients(model, counts, angles)
        for name, moves in (("counts", (change, 0 * turn)), ("angles", (0 * change, turn))):
            errors = relative_errors(model, counts, angles, gradient, moves)
            print(
                f"{noise:<12} {name}  {np.isnan(errors).sum():<4} {np.nanmedian(errors):<13.1e} {(errors < 1e-4).sum()}"
            )
    ratios = [
        seconds(gradients, model, counts, angles) / seconds(values, model, counts, angles, 0.01) for _ in range(5)
    ]
    print(f"a gradient by counts and angles costs {np.median(ratios):.2f} fits")
