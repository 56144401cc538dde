"""`sarscore train`, and the setup that users' own Hydra scripts share."""
