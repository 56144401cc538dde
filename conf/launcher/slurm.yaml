# @package _global_
# One Slurm array task a job. The study's folder must be on a file system that the nodes share.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  mode: MULTIRUN
  launcher:
    partition: null
    account: null
    cpus_per_task: ${threads}
    mem_gb: 4
    timeout_min: 60
    max_num_timeout: 10  # a job that runs out of time is queued again, and resumes
