"""Sparse products, solves, traces and log-determinants."""
