defaults:
  - data: file
  - weights: file
  - model: sar
  - mean: linear
  - optimizer: adam
  - _self_
  - launcher: null
  - override hydra/job_logging: sarscore

formula: null  # such as "y ~ x + log(z)"; a bundled example has its own

# The options of sarscore.training.train, under the same names.
loss: score_matching  # score_matching, preconditioned, likelihood
epochs: 300
batch_size: null  # units in a step; by default all
validation: 0.0  # the share of the known labels that chooses the best epoch
patience: 30  # epochs without a better validation error; null never stops early
refit: true  # end by solving for the spatial parameters on all the known labels
seed: 0

# As in `sarscore fit`, except that a unit with no y stays in the network.
missing: marginalize  # marginalize, drop, raise
unmatched: raise  # raise, drop
isolates: keep  # keep, drop
covariates: null
durbin: null
bounds: null
cov: sandwich  # sandwich, gaussian, robust, null
traces: auto  # auto, exact, probes

format: text  # of stdout: text, json, markdown, html, latex, csv
threads: null  # of each job; by default every core, or 1 under a launcher
progress: true  # a bar, on a terminal

# What else to compute and write to the run's folder, as in `sarscore fit`.
impacts: false
unit_values: false
diagnostics: false
predict: false  # true, or a kind: reduced, trend, best (for the units with no y)
predict_data: null
predict_weights: null
interval: null
tables: false
plots: false
save: false

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  help:
    template: |
      usage: sarscore train [KEY=VALUE ...] [-m]

      Train a model with a torch optimiser, and print its table. The run's folder gets metrics.csv and
      checkpoint.json. Repeat an interrupted command to resume it.

        sarscore train data=elect80 model=sar optimizer=adam
        sarscore train data=boston mean=mlp validation=0.2 batch_size=128
        sarscore train data=boston validation=0.2 -m mean=linear,mlp optimizer.lr=0.003,0.01

      data, weights, formula, model and output: as in `sarscore fit --help`, for one cross-section.

      training:
        optimizer=adam|adamw|sgd|lbfgs  optimizer.lr=0.01 optimizer.weight_decay=0.1
        mean=linear|mlp                 mean.hidden=[32,32] mean.activation=silu mean.dropout=0.1
        loss=score_matching|preconditioned|likelihood
        epochs=300   batch_size=N   seed=0
        validation=0.2   patience=30    hold out labels, stop early and keep the best epoch
        refit=false                     keep the parameters just as the optimiser left them
        predict=best                    predict the units whose y is missing
        hydra.run.dir=FOLDER            a checkpoint there is resumed, or extended by more epochs

      `sarscore train ... --cfg job` prints every key with its value. --hydra-help lists Hydra's flags.
