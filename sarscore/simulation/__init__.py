"""Simulated designs and Monte Carlo studies."""
