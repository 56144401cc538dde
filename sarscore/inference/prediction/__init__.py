"""Best linear predictions, and the variances of predictions' errors."""
