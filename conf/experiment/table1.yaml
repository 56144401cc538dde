# @package _global_
# The paper's Table 1: a Bernoulli network, normal errors and lambda = 0.3.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      n: 500,1000,5000,10000
      estimator: qsm,improved,qmle
