# @package _global_
# Score matching beside every estimator that the paper compares it with.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      n: 500,1000,5000,10000
      estimator: qsm,improved,qmle,gmm,lse,2sls,best_2sls,one_step
