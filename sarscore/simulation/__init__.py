"""Simulated networks, errors and samples, and Monte Carlo studies of the estimators."""

from sarscore.simulation.arguments import replication_seed
from sarscore.simulation.error_laws import draw_errors
from sarscore.simulation.forms import diagnose_design
from sarscore.simulation.monte_carlo import run_study
from sarscore.simulation.networks import draw_network
from sarscore.simulation.samples import Sample, draw_sample
from sarscore.simulation.study import Study, read_study

__all__ = [
    "Sample",
    "Study",
    "diagnose_design",
    "draw_errors",
    "draw_network",
    "draw_sample",
    "read_study",
    "replication_seed",
    "run_study",
]
