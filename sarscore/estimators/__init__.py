"""One file an estimator: data in, the estimate and its estimating equations out."""
