# What `simulate` and `diagnose` share: the arguments of sarscore.simulation.draw_sample, and logging.
defaults:
  - network: bernoulli
  - errors: normal
  - weights: file  # with weights.path, a file to hold fixed in place of a drawn network
  - _self_
  - override hydra/job_logging: sarscore

lam: 0.3
rho: 0.3
alpha: -0.3
beta: [2.0, 1.0]
lagged_beta: 0.5
sigma2: 1.0
spatial: {}
regressors: independent
