"""`sarscore fit`: its input, its output and its sweeps."""
