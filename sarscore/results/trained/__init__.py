"""Results of modules that their users trained."""
