"""`sarscore simulate` and `sarscore diagnose`."""
