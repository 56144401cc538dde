# @package _global_
# Table 1's design on the paper's block model.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      network: sbm
      n: 500,1000,5000,10000
      estimator: qsm,improved,qmle
