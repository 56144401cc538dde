# @package _global_
# submitit on this machine: a rehearsal for launcher=slurm.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  mode: MULTIRUN
  launcher:
    timeout_min: 1440
  sweeper:
    max_batch_size: ${jobs_at_once:${threads}}  # the local executor would start every job at once
