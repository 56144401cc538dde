# @package _global_
# Both of the paper's networks with errors from 0.9 N(0, 5/9) + 0.1 N(0, 5).
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      network: bernoulli,sbm
      errors: mixture
      n: 500,1000,5000,10000
      estimator: qsm,improved,qmle
