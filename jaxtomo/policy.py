"""Every default that depends on the size of a problem. ``docs/kinds.md`` shows the same table.

A cost counts multiplications: those of one Newton step, or of a tenth of a fit by L-BFGS. See ``solvers/choice.py``.
Sizes at which an input is refused are in ``limits.py``.
"""

from typing import NamedTuple, TypeVar

T = TypeVar("T")


class Rule(NamedTuple):
    topic: str
    value: object
    decides: str


TABLE: list[Rule] = []


def _rule(topic: str, value: T, decides: str) -> T:
    TABLE.append(Rule(topic, value, decides))
    return value


_STATES = "How states are held"
BLOCKS_FROM_IONS = _rule(_STATES, 6, "From so many ions on one detector, states are spin blocks")
WRITTEN_BLOCKS_UP_TO_IONS = _rule(
    _STATES, 6, "Up to so many ions, the effects on spin blocks are written out for Newton's method"
)
PAULI_FROM_QUBITS = _rule(_STATES, 4, "From so many qubits in Pauli bases, no effect is written out")
LOCAL_FROM_QUBITS = _rule(_STATES, 6, "The same for other single-qubit pulses with a detector a qubit")
LOCAL_UP_TO_ENTRIES = _rule(_STATES, 2**26, "That holds while runs² · 2^qubits is at most this")
FITTED_UP_TO_IONS = _rule(
    _STATES, 10, "With a detector on each of more ions, estimates are direct, and shots are drawn from a matrix product"
)
DIRECT_SERVES_FROM_IONS = _rule(
    _STATES, 7, "From so many, a parity scan that gives a fit neither a value nor bounds has direct estimates"
)
PAIRS_BY_TABLE_UP_TO = _rule(
    _STATES,
    2**12,
    "Up to so many outcomes, a subsystem's purity is summed over a table, and beyond over pairs of shots",
)
DENSE_CHANNEL_UP_TO = _rule(_STATES, 9, "Up to this size of a Choi matrix, its effects are written out")
WRITTEN_CHANNEL_UP_TO = _rule(
    _STATES,
    20,
    "Up to this size, a channel has Newton's method, profiles, a default bootstrap and the diamond distance",
)
WRITTEN_SPAN_UP_TO = _rule(
    _STATES, 32, "Up to this dimension, a model built from arrays has Newton's method and derivatives"
)

_SOLVERS = "Solvers"
NEWTON_UP_TO_COST = _rule(
    _SOLVERS,
    1e10,
    "Up to this cost, `auto` takes Newton's method where it is cheaper than L-BFGS. At ten times that it is refused",
)
ELIMINATE_STATES_FROM = _rule(
    _SOLVERS, 3, "From so many unknown states, Newton's method solves for each alone, if that is cheaper"
)
POLISH_BELOW_COST = _rule(
    _SOLVERS, 16**3, "Below this states · d³, RρR and L-BFGS fit the data to a hundredth of the tolerance"
)
LOOSE_TOLERANCE = _rule(
    _SOLVERS, 1.0, "The tolerance where no bootstrap is affordable, and the most for replicates of many ions"
)
REPLICATE_LOOSENING = _rule(_SOLVERS, 100, "Replicates of many ions stop at so many times the tolerance")
DENSE_STEP_SIZES_UP_TO = _rule(_SOLVERS, 300, "Up to so many coordinates, a sampler adapts a full matrix of step sizes")

_REPLICATES = "Replicates"
REPLICATES = _rule(_REPLICATES, 2000, "The bootstrap's replicates, where they are affordable")
FEWER_REPLICATES = _rule(_REPLICATES, (999, 399, 199, 99), "Otherwise it has the most of these that are")
FEWEST_REPLICATES = _rule(
    _REPLICATES, 39, "Or so many, if an interval needs them. With 19, no p-value could fall below 0.05"
)
BLOCKS_BUDGET = _rule(_REPLICATES, 1.5e10, "The affordable cost of a bootstrap of spin blocks, about half a minute")
QUBITS_BUDGET = _rule(_REPLICATES, 1e12, "The same for qubits whose effects are not written out, about two minutes")
CHANNEL_REPLICATES = _rule(
    _REPLICATES, (999, 199), "For a channel whose effects are not written out: with complete data, and otherwise"
)
CALIBRATION_BUDGET = _rule(_REPLICATES, 2e9, "The affordable cost of one calibration, about a minute")
CALIBRATION_REPLICATES = _rule(
    _REPLICATES, (999, 399, 199), "A calibration has the most of these that are affordable, or the last"
)
PART_CALIBRATION_REPLICATES = _rule(_REPLICATES, 99, "The most for the contrast and the populations of a GHZ state")
DERIVED_CALIBRATION_REPLICATES = _rule(_REPLICATES, 399, "The most for a derived figure of several states")
STUDY_VALUE_REPLICATES = _rule(
    _REPLICATES, 39, "The most at each end for the calibrated `value` of a study's experiment"
)
MANY_IONS_CALIBRATION_REPLICATES = _rule(_REPLICATES, (199, 99, 39), "The same for many ions, at five times the budget")

_INTERVALS = "Intervals and bounds"
PROFILE_UP_TO_COST = _rule(
    _INTERVALS, 3e9, "Above this cost of a fit, there is no profile or calibrated interval unless many ions ask for one"
)
FEWEST_AFFORDABLE_CALIBRATIONS = _rule(
    _INTERVALS,
    5,
    "The calibrated interval comes first where its most replicates are affordable, and before the χ² profile "
    "where so many are",
)
FEWEST_AFFORDABLE_BELTS = _rule(
    _INTERVALS, 199, "A figure that is not linear gets the neyman interval where so many calibration replicates are"
)
NEYMAN_UP_TO_DIMENSION = _rule(_INTERVALS, 32, "Up to this dimension, the neyman interval can be asked for")
GUARANTEED_UP_TO_DIMENSION = _rule(_INTERVALS, 16, "The same for the guaranteed interval")
BIASED_FROM_DIMENSION = _rule(_INTERVALS, 8, "From this dimension, the linear interval comes before the χ² profile")
MOST_JOINT_STATES = _rule(
    _INTERVALS, 2, "With more unknown states, each one's profile uses its runs and the references alone"
)
CVXPY_UP_TO_DIMENSION = _rule(
    _INTERVALS, 32, "Up to this dimension, cvxpy gives the reported bounds. Above it Clarabel takes minutes"
)
BOUNDS_UP_TO_COST = _rule(
    _INTERVALS, 2e10, "Above this cost of a step, an observable that is not measured has no bounds"
)
BLOCK_BOUNDS_UP_TO_COST = _rule(_INTERVALS, 2e9, "The same for spin blocks")
DIAMOND_CLARABEL_UP_TO = _rule(
    _INTERVALS, 16, "Up to this size of a Choi matrix, Clarabel can give the diamond distance"
)
GRAM_CLARABEL_UP_TO = _rule(_INTERVALS, 50, "Up to this side of a Gram matrix, Clarabel is faster than SCS")

_RESULTS = "What a result holds"
VAGUE_FROM_SHARE = _rule(
    _RESULTS, 0.7, "An observable whose interval spans more than this share of its range has no `value`"
)
ENTRY_ERROR_REPLICATES = _rule(
    _RESULTS, 500, "The error bars of a matrix's entries come from at most so many replicates"
)
SCANS_A_STATE = _rule(_RESULTS, 8, "At most so many scans of a state are drawn")
SPLIT_UP_TO_DIMENSION = _rule(
    _RESULTS, 256, "Up to this dimension, it has the measured and the unmeasured part of a state"
)
PREDICTED_UNASKED_UP_TO_COST = _rule(
    _RESULTS, 16**3, "Up to this states · d³, or a tenth for incomplete data, the bias is predicted unasked"
)
SPECTRUM_UP_TO_COST = _rule(_RESULTS, 2e9, "Up to this cost, it has the spectrum of the design")

_CHAINS = "Matrix-product fits"
TABLE_UP_TO_OUTCOMES_A_SHOT = _rule(
    _CHAINS, 4, "Up to so many outcomes for each shot and ion, a run's shots are held as a table of all outcomes"
)
CHAIN_STARTS = _rule(_CHAINS, 4, "A fit has so many starts, unless `--restarts` says otherwise")
LONGEST_CHAIN_ROUND = _rule(
    _CHAINS, 60, "`--bond auto` tries no bond at which 12 steps would take more than so many seconds of a core"
)
FEWEST_CHAIN_SHOTS_AN_ION = _rule(
    _CHAINS, 100, "With fewer shots for each ion of the chain, no figure of a fit is quoted"
)
CHAIN_BOOTSTRAP_SECONDS = _rule(_CHAINS, 15, "The replicates get about so many seconds of two cores")
CHAIN_REPLICATES = _rule(_CHAINS, (10, 200), "The fewest and the most replicates that this gives")

_BATCHES = "Batches"
LANES_BELOW_COST = _rule(
    _BATCHES, 400_000, "Below this cost of a Newton step, fits run with the batch on the last axis"
)
SAMPLER_LANES_BELOW_COST = _rule(_BATCHES, 60_000, "The same for a sampler's evaluation of the likelihood")
LANES_UP_TO_ENTRIES = _rule(_BATCHES, 2**13, "The same for `jt.vmap`, by the largest array that one call makes")
CPU_LANES = _rule(
    _BATCHES,
    32,
    "On a CPU, so many fits run side by side. They fit in its cache, and larger groups wait longer for their slowest",
)
CPU_CHUNK = _rule(_BATCHES, (4e7, 1024), "The cost of a batch of fits on a CPU, and the most fits in it")
DEVICE_CHUNK = _rule(_BATCHES, (1e12, 32768), "The same on a GPU")
DEVICE_BATCHES = _rule(
    _BATCHES, (32, 2048), "On a GPU, small fits that are too few for a whole batch run in batches of these sizes"
)
DEVICE_LARGE_BATCH = _rule(_BATCHES, 128, "The same for large fits, unless there are only one or two")
BATCH_MEMORY_SHARE = _rule(_BATCHES, 0.25, "The share of a device's memory that one batch may take")
ASSUMED_DEVICE_BYTES = _rule(_BATCHES, 2**32, "The memory of a GPU that does not report it")
BRIEF_UP_TO_ENTRIES = _rule(
    _BATCHES, 2**12, "Up to so many counts in a data set, programs that run only a few times are not optimised"
)
ONE_CORE_UP_TO_COST = _rule(
    _BATCHES, 2**19, "With so few counts, and up to this states · d³, a fit of spin blocks keeps to one core"
)
PADDED_UP_TO_ENTRIES = _rule(
    _BATCHES, 2**20, "Up to so many entries in all effects, the number of runs is rounded up, to share programs"
)
DEVICE_STUDY_BLOCKS = _rule(_BATCHES, 64, "On a GPU, so many of a study's blocks are computed together")
DEVICE_TILE_BYTES = _rule(_BATCHES, 2**30, "On a GPU, a matrix-product fit takes as many tiles at once as fit in this")
TILE_ENTRIES = _rule(_BATCHES, 2**17, "Single shots are worked through in tiles of about so many numbers")
WAVE_BYTES = _rule(_BATCHES, 2**27, "The memory for the replicates that are held at once")
STUDY_BLOCK_COST = _rule(_BATCHES, 1e9, "The cost of the block of experiments that a study saves at once")
STUDY_BLOCK = _rule(_BATCHES, 256, "The most experiments with a bootstrap in such a block")
