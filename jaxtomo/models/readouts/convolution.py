"""A readout with no assumed shape: the histogram of k bright ions is (all dark) ∗ (one ion's extra light)^(∗k).

Each detector has those two distributions as its parameters. Light from ions that start dark and turn
bright is not in the model: a third factor for it would not be identifiable.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.algebra.hermitian import cholesky, identity_like
from jaxtomo.algebra.pytree import Leaf, pytree, static
from jaxtomo.core.padding import usual_size
from jaxtomo.core.readout import Readout, Response, curvature_blocks
from jaxtomo.description.binning import Edges, Sample
from jaxtomo.description.experiment import Experiment
from jaxtomo.description.outcomes import outcome_shape
from jaxtomo.models.designs.base import BaseDesign
from jaxtomo.models.readouts.brightness import light_errors, light_separation
from jaxtomo.models.readouts.photon_kind import PhotonKind, check_light
from jaxtomo.models.readouts.photons import bin_weights, binned, powers, with_more_bins

# The most weights in one factor. A wider distribution is interpolated linearly between this many evenly spaced counts.
_KNOTS = 64


@pytree
class ConvolutionReadout(Readout):
    """The parameters are the weights of each detector's dark factor and then of its light factor."""

    name: ClassVar[str] = "convolution"
    has_rivals: ClassVar[bool] = True
    brightening_limit: ClassVar[float] = 1.5
    _takes_empty_runs: ClassVar[bool] = True
    spectra: tuple[Leaf, ...]  # for each factor, (knots, points): the generating functions of ``_hat_functions``
    weights: tuple[Leaf, ...]  # for each detector, from ``photons.bin_weights``
    guess: Leaf
    knots: tuple[Leaf, ...]  # for each factor, the counts at which it has a weight
    ions: tuple[int, ...] = static()
    light_separation: Leaf = np.inf

    def separation(self, counts: Array) -> Array:
        return self.light_separation

    @property
    def cost(self) -> float:
        """Proportional to the number of points at which the generating functions are evaluated."""
        return 300.0 * sum(map(len, self.weights))

    def rivals(self, parameters: Array) -> Array:
        """Two more starts: the guess from the references, and the mean of the fit and of flat distributions."""
        flat = self._normalised(jnp.ones_like(parameters))
        return jnp.stack([self.start(parameters), 0.5 * (parameters + flat)])

    def _with_more_bins(self) -> tuple[Readout, np.ndarray, int]:
        weights, places, bins = with_more_bins(self.weights)
        return replace(self, weights=weights), places, bins

    def _factors(self, parameters: Array) -> list[Array]:
        return jnp.split(parameters, np.cumsum([len(places) for places in self.knots])[:-1], -1)

    def _members(self, dtype: Any) -> np.ndarray:
        """(factors, parameters): 1 where a parameter belongs to a factor."""
        return np.repeat(np.eye(len(self.knots), dtype=dtype), [len(places) for places in self.knots], 1)

    def _normalised(self, parameters: Array) -> Array:
        members = self._members(parameters.dtype)
        return parameters / (members @ parameters @ members)

    def transition(self, parameters: Array) -> Array:
        factors = self._factors(self._normalised(parameters))
        spectra = [
            (jnp.dot(factor, basis.real, precision="highest"), jnp.dot(factor, basis.imag, precision="highest"))
            for factor, basis in zip(factors, self.spectra, strict=True)
        ]
        joint = jnp.ones((1, 1), parameters.dtype)
        for dark, light, ions, weights in zip(spectra[::2], spectra[1::2], self.ions, self.weights, strict=True):
            joint = jnp.kron(joint, binned(powers(dark, light, ions), weights))
        return joint

    def start(self, counts: Array) -> Array:
        return jnp.asarray(self.guess, counts.dtype)

    def interior(self, parameters: Array, margin: Array) -> Array:
        # Every bright ion draws from the light factor, so a margin there counts many times.
        return self._normalised(parameters + margin / (_KNOTS * max(self.ions)))

    def scatter(self, key: Array, parameters: Array) -> Array:
        return self._normalised(super().scatter(key, parameters))

    def response(self, parameters: Array, blocks: Array, stiffness: Array) -> Response:
        """Newton steps, projected so that the weights of each factor keep their sum."""
        curvature = self._curvature(parameters, blocks)
        _, root = cholesky(curvature + stiffness * identity_like(curvature))
        normals = self._members(parameters.dtype) @ root.T
        normals = cholesky(normals @ normals.T)[1] @ normals

        def respond(forces: Array) -> Array:
            whitened = forces @ root.T
            return (whitened - whitened @ normals.T @ normals) @ root

        return respond

    def gap(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Array:
        """Twice the gain that a Newton step predicts, with extra curvature that keeps falling weights above zero."""
        stiffness = jnp.maximum(-gradient, 0) / jnp.maximum(parameters, jnp.finfo(parameters.dtype).tiny ** 0.5)
        respond = self.response(parameters, curvature_blocks(populations, information), stiffness)
        return gradient @ respond(gradient[None])[0]

    def project(self, parameters: Array) -> Array:
        import optax  # Only the first-order solvers need it, and it is slow to import.

        return jnp.concatenate([optax.projections.projection_simplex(factor) for factor in self._factors(parameters)])

    def describe(self, parameters: Array) -> dict[str, float | list[float]]:
        """Each detector's mean counts, and its two distributions over 0, 1, 2, … counts."""
        parts = np.split(np.asarray(parameters, float), np.cumsum([len(places) for places in self.knots])[:-1])
        distributions = [
            part / part.sum() @ _hat_functions(knots) for part, knots in zip(parts, self.knots, strict=True)
        ]
        means = [float(distribution @ np.arange(len(distribution))) for distribution in distributions]
        entries: dict[str, float | list[float]] = {"background": means[::2], "bright": means[1::2]}
        for index, distribution in enumerate(distributions):
            detector = f"_{index // 2}" if len(self.ions) > 1 else ""
            entries[("dark_counts", "ion_counts")[index % 2] + detector] = distribution.tolist()
        return entries


class _Light(NamedTuple):
    """The mean and variance of one detector's two factors, estimated from the references."""

    background: float
    bright: float
    dark_variance: float
    ion_variance: float
    highest_dark: float  # the highest count in a reference with no bright ion
    separation: float  # as from ``light_separation``

    def variance(self, count: float) -> float:
        """The variance of a histogram whose mean is ``count``."""
        return self.dark_variance + max(count - self.background, 0) * self.ion_variance / self.bright


def _lights(experiment: Experiment, design: BaseDesign, samples: Sequence[Sample]) -> list[_Light]:
    """For each detector, weighted straight-line fits of the references' means and variances against bright ions."""
    used = [index for index in np.flatnonzero(design.references).tolist() if samples[index][1].sum()]
    populations = design.known[used]
    lights = []
    for detector, numbers in enumerate(np.indices(outcome_shape(experiment)).reshape(-1, populations.shape[1])):
        ions = populations @ numbers
        shots = np.array([samples[index][1].sum() for index in used], float)
        means, variances, tops = np.array([_moments(samples[i][0][:, detector], samples[i][1]) for i in used]).T
        weights = np.sqrt(shots / (variances + 0.1))
        line = np.stack([weights, weights * ions], 1)
        background, bright = np.linalg.lstsq(line, weights * means, rcond=None)[0]
        check_light(experiment, design, detector, bright, float(numbers.max()))
        # Subtract the variance that comes from the spread in the number of bright ions.
        within = variances - bright**2 * (populations @ numbers**2 - ions**2)
        weights = np.sqrt(shots) / (variances + 0.1)
        line = np.stack([weights, weights * ions], 1)
        dark_variance, ion_variance = np.linalg.lstsq(line, weights * within, rcond=None)[0]
        background = max(background, 0)
        dark_variance = max(dark_variance, 0.2 * background, 0.02)
        ion_variance = max(ion_variance, 0.2 * bright, 0.02)
        separation = light_separation(bright, int(numbers.max()), light_errors(ions, shots, variances + 0.1))
        highest_dark = tops[ions < 0.01].max(initial=0)
        lights.append(_Light(background, bright, dark_variance, ion_variance, highest_dark, separation))
    return lights


def _moments(values: np.ndarray, counts: np.ndarray) -> tuple[float, float, float]:
    """The mean, the variance and the highest value, after clipping outliers far above the 99th percentile."""
    values = np.minimum(values, 3 * np.quantile(values, 0.99, weights=counts, method="inverted_cdf") + 50)
    mean = np.average(values, weights=counts)
    return mean, np.average((values - mean) ** 2, weights=counts), values.max()


def _hat_functions(knots: np.ndarray) -> np.ndarray:
    """(knots, counts): for each knot, a distribution that falls linearly to zero at the neighbouring knots."""
    hats = np.array([np.interp(np.arange(knots[-1] + 1), knots, row) for row in np.eye(len(knots))])
    return hats / hats.sum(1, keepdims=True)


def _first_guess(knots: np.ndarray, mean: float, variance: float) -> np.ndarray:
    """Weights of a truncated Gaussian with about these moments. All are positive."""
    widths = np.gradient(knots)
    weights = widths * np.exp(-0.5 * (knots - mean) ** 2 / (variance + (widths / 2) ** 2))
    for _ in range(10):  # Truncation at zero shifts the mean. Newton steps in an exponential tilt restore it.
        weights = weights / weights.sum() + 1e-7
        current_mean = weights @ knots
        current_variance = weights @ (knots - current_mean) ** 2
        tilt = np.clip((mean - current_mean) / current_variance, -2 / widths[0], 2 / knots[-1])
        weights *= np.exp(tilt * knots)
    return (weights / weights.sum() + 1e-6) / (1 + 1e-6 * len(knots))


def _edges(experiment: Experiment, design: BaseDesign, samples: Sequence[Sample]) -> Edges:
    """Bins about one standard deviation wide or less, and more of them than outcomes where the counts allow."""
    outcomes = outcome_shape(experiment)
    edges = []
    for size, light in zip(outcomes, _lights(experiment, design, samples), strict=True):
        top = light.background + (size - 1) * light.bright
        top = top + 2.5 * math.sqrt(light.variance(top))
        candidates = []
        edge = max(light.background - 2 * math.sqrt(light.dark_variance), 0)
        while edge < top:
            candidates.append(math.floor(edge))
            edge += max(min(0.8 * math.sqrt(light.variance(edge)), 0.8 * light.bright), 1)
        most = max(int(150 ** (1 / len(outcomes))), size + 1)
        kept = np.linspace(0, len(candidates) - 1, min(len(candidates), most)).round()
        edges.append(tuple(float(candidates[int(index)]) for index in kept))
    return tuple(edges)


def _readout(experiment: Experiment, design: BaseDesign, samples: Sequence[Sample], edges: Edges) -> ConvolutionReadout:
    """The references set each factor's range of counts and its starting weights. Its shape is left to the fit."""
    ions = tuple(size - 1 for size in outcome_shape(experiment))
    spectra = []
    weights = []
    guess = []
    all_knots = []
    lights = _lights(experiment, design, samples)
    for count, light, detector_edges in zip(ions, lights, edges, strict=True):
        dark_top = max(light.background + 6 * math.sqrt(light.dark_variance) + 4, light.highest_dark)
        ion_top = light.bright + 5 * math.sqrt(light.ion_variance) + 2
        brightest = light.background + count * light.bright
        # Counts beyond the Fourier sum's length would wrap around.
        reach = min(count * ion_top, brightest + 10 * math.sqrt(light.variance(brightest))) + dark_top
        weights.append(bin_weights(detector_edges, reach / 1.5))
        angles = np.pi * np.arange(1, len(weights[-1]), 2) / len(weights[-1])
        for top, mean, variance in (
            (dark_top, light.background, light.dark_variance),
            (ion_top, light.bright, light.ion_variance),
        ):
            size = min(usual_size(math.ceil(top) + 1), _KNOTS)  # one of a few, so that other days share the program
            knots = np.linspace(0, max(math.ceil(top), size - 1), size).round().astype(int)
            spectra.append(_hat_functions(knots) @ np.exp(1j * np.outer(np.arange(knots[-1] + 1), angles)))
            guess.append(_first_guess(knots, mean, variance))
            all_knots.append(knots)
    separation = np.float64(min(light.separation for light in lights))
    return ConvolutionReadout(tuple(spectra), tuple(weights), np.concatenate(guess), tuple(all_knots), ions, separation)


class ConvolutionKind(PhotonKind):
    name = "convolution"

    def default_edges(self, experiment: Experiment, design: BaseDesign, samples: Sequence[Sample]) -> Edges | None:
        return None if experiment.readout.bins else _edges(experiment, design, samples)

    def readout(self, experiment: Experiment, design: BaseDesign, samples: Sequence[Sample], edges: Edges) -> Readout:
        return _readout(experiment, design, samples, edges)
