"""The two constants that turn a region of high weight into a confidence region, for n shots in dimension d."""

import math


def log_tail(shots: float, dimension: int, confidence: float) -> float:
    """ln(ε / poly(n)), the weight that may lie outside, with Faist and Renner's poly(n) = 2 n^((d² − 1)/2)."""
    return math.log((1 - confidence) / 2) - (dimension**2 - 1) / 2 * math.log(shots)


def enlargement(shots: float, dimension: int, confidence: float) -> float:
    """δ, in purified distance, from c² exp(−n δ²/2) = ε/2.

    n copies of a purification are a superposition of n copies of other pure states. Those further away than δ overlap
    it by less than exp(−n δ²/2) each, and their total weight is at most the dimension of the symmetric subspace. That
    is below c = C(2n + d² − 1, d² − 1), its dimension for 2n copies, so this δ errs on the large side.
    """
    log_c = math.fsum(math.log1p(2 * shots / k) for k in range(1, dimension**2))
    return math.sqrt(2 / shots * (math.log(2 / (1 - confidence)) + 2 * log_c))
