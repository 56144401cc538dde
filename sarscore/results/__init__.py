"""`Result`, and what is computed after a fit."""

from sarscore.results.result import Result

__all__ = ["Result"]
