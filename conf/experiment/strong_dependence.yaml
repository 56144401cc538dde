# @package _global_
# Table 1's design with lambda = 0.5 and 0.7, under both of the paper's errors.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      lam: 0.5,0.7
      errors: normal,mixture
      n: 500,1000,5000,10000
      estimator: qsm,improved,qmle
