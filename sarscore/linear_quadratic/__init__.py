"""Linear-quadratic forms of independent errors: their moments, law of large numbers and CLT."""

from sarscore.linear_quadratic.form import LinearQuadraticForm

__all__ = ["LinearQuadraticForm"]
