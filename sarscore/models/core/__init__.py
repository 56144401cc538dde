"""What every model is built from: parameters, the operator A(θ), losses and starting values."""
