"""The covariance of an estimate. `standard_errors.standard_errors` is the one way in."""
