defaults:
  - design
  - _self_
  - launcher: null

form: sar_score
n: null  # [100,400,1600], or the size of fixed weights

replications: 1000
probes: 32
seed: 0
threads: 1

format: text
plots: true
progress: true

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  help:
    template: |
      usage: sarscore diagnose [KEY=VALUE ...] [-m]

      Simulate a linear-quadratic form, compare it with the law of large numbers and the central limit
      theorem, and report the row and column sums of W and of the inverse of I - lambda W.

      examples:
        sarscore diagnose form=sar_score errors=mixture
        sarscore diagnose network=sbm regressors=network 'n=[250,1000,4000]'
        sarscore diagnose weights.path=edges.csv lam=0.6

      choices:
        form         MODEL_score, MODEL_preconditioned, MODEL_likelihood (MODEL as in sarscore fit),
                     moran, dominated
        network      bernoulli, sbm, dense_sbm, symmetric_sbm, lattice, power_law, groups
        errors       normal, mixture, skewed, heavy_tailed, unequal, no_fourth_moment, shared_scale
        regressors   independent, network
        launcher     joblib, submitit, slurm, ray
        format       text, markdown, html, latex, json

      defaults:
      $CONFIG
