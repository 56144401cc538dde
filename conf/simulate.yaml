defaults:
  - design
  - model: sar
  - estimator: default
  - _self_
  - experiment: null
  - launcher: null

n: null  # 1000, or the size of fixed weights

solver: concentrated
cov: sandwich
logdet: auto
traces: auto
steps: 1
bounds: null

replications: 1000
seed: 0
shards: 1
shard: 0
threads: 1

folder: null  # by default named for the command, so that repeating the command resumes it
format: text
level: 0.95
progress: true

hydra:
  run:
    dir: ${folder}
  sweep:
    dir: ${folder}
  help:
    template: |
      usage: sarscore simulate [KEY=VALUE ...] [-m]

      Draw samples, fit each, and report bias, SD, RMSE, mean standard error, coverage and time.
      Repeat a command to resume it, or to add replications.

      examples:
        sarscore simulate n=500 errors=mixture estimator=qmle
        sarscore simulate -m n=500,1000 network=bernoulli,sbm errors=normal,mixture
        sarscore simulate experiment=table1 launcher=joblib
        sarscore simulate -m n=1000000 shards=8 'shard=range(8)' launcher=slurm

      choices:
        network      bernoulli, sbm, dense_sbm, symmetric_sbm, lattice, power_law, groups
        errors       normal, mixture, skewed, heavy_tailed, unequal, no_fourth_moment, shared_scale
        model        as in sarscore fit
        estimator    as in sarscore fit
        regressors   independent, network
        experiment   table1, block_model, mixture_errors, strong_dependence, estimators
        launcher     joblib, submitit, slurm, ray
        format       text, markdown, html, latex, csv, json

      defaults:
      $CONFIG
