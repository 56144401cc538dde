# @package _global_
# Jobs side by side on this machine.
defaults:
  - override /hydra/launcher: joblib

hydra:
  mode: MULTIRUN
  launcher:
    n_jobs: ${jobs_at_once:${threads}}  # cores / threads
    batch_size: 1
