"""Every built-in kind that is chosen by name, and where it is defined.

A kind loads on first use, so its name can be listed without importing JAX. To add one, write its file and a line here.
"""

from importlib import import_module
from typing import Any

KINDS = {
    # What `noise` in [readout] may be. Each is a ``ReadoutKind``.
    "readout": {
        "free": "models.readouts.free:FreeKind",
        "product": "models.readouts.product:ProductKind",
        "poisson": "models.readouts.poisson:PoissonKind",
        "convolution": "models.readouts.convolution:ConvolutionKind",
        "flips": "models.readouts.flips:FlipKind",
        "none": "models.readouts.fixed:PerfectKind",
        "fixed": "models.readouts.fixed:CalibratedKind",
    },
    # Representations of states that are not spin blocks. The first that applies to an experiment is taken.
    "design": {
        "pauli": "models.designs.pauli:PauliDesign",
        "local": "models.designs.local:LocalDesign",
        "dense": "models.designs.dense:Design",
    },
    "solver": {
        "newton": "solvers.newton:Newton",
        "rhor": "solvers.rhor:RhoR",
        "gradient": "solvers.lbfgs:LBFGS",
    },
    "interval": {
        "calibrated": "uncertainty.intervals.calibrated:Calibrated",
        "profile": "uncertainty.intervals.profile:Profile",
        "linear": "uncertainty.intervals.linear:LinearProfile",
        "neyman": "uncertainty.intervals.neyman:Neyman",
        "guaranteed": "uncertainty.intervals.guaranteed:Guaranteed",
        "basic": "uncertainty.intervals.basic:Basic",
        "bias_corrected": "uncertainty.intervals.bias_corrected:BiasCorrected",
        "percentile": "uncertainty.intervals.percentile:Percentile",
        "bca": "uncertainty.intervals.bca:Accelerated",
        "double": "uncertainty.intervals.double:Double",
        "nonparametric": "uncertainty.intervals.nonparametric:Nonparametric",
    },
    # The representations that work on single shots: how each is planned, analysed, studied and checked.
    "plan": {"direct": "analysis.representation:Direct", "mps": "analysis.chain.plan:ChainPlan"},
    "analysis": {"direct": "analysis.direct:analysed_directly", "mps": "analysis.chain.record:analysed_as_chain"},
    "cell": {"direct": "studies.direct_cell:build_direct_cell", "mps": "studies.chain_cell:build_chain_cell"},
    "outlook": {"direct": "cli.checking.direct:describe_direct", "mps": "cli.checking.chain:describe_chain"},
    # What an experiment estimates.
    "subject": {
        "states": "analysis.subjects.states:States",
        "process": "analysis.subjects.process:Process",
        "detector": "analysis.subjects.detector:Detector",
    },
}


def names(family: str) -> tuple[str, ...]:
    return tuple(KINDS[family])


def kind(family: str, name: str) -> Any:
    """The class or the function of that name."""
    module, _, attribute = KINDS[family][name].partition(":")
    return getattr(import_module(f"jaxtomo.{module}"), attribute)
