# @package _global_
# A private Ray instance on this machine. For a running cluster, set hydra.launcher.ray.init.address.
defaults:
  - override /hydra/launcher: ray

hydra:
  mode: MULTIRUN
  launcher:
    ray:
      init:
        address: local
        include_dashboard: false
        log_to_driver: false  # the workers' progress bars would land among the results
      remote:
        num_cpus: ${threads}
