"""Simulated networks, errors and samples, and Monte Carlo studies of the estimators."""

from sarscore.simulation.error_laws import draw_errors
from sarscore.simulation.networks import draw_network
from sarscore.simulation.samples import Sample, draw_sample

__all__ = ["Sample", "draw_errors", "draw_network", "draw_sample"]
