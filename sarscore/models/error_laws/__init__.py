"""Models whose errors are correlated, or of unequal variance, in a stated way."""
