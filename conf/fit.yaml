defaults:
  - data: file
  - weights: file
  - model: sar
  - estimator: default
  - _self_
  - launcher: null
  - override hydra/job_logging: sarscore

formula: null  # such as "y ~ x + log(z)"; a bundled example has its own

# The options of sarscore.fit, under the same names.
effects: unit  # of a panel: unit, time, twoway (fixed); random, random_kkp; none (pooled)
dynamic: false  # add last period's y and Wy to a panel
correct_bias: true  # of a dynamic panel
missing: null  # marginalize, drop, raise; by default a panel marginalises its gaps, and other data drop them
unmatched: raise  # raise, drop
isolates: keep  # keep, drop
endog: null  # the endogenous variables or terms; or write formula="y ~ x | d ~ z"
instruments: null
instrument_lags: 2  # the highest power of W that lags the instruments
covariates: null
durbin: null
regimes: null  # the column whose groups get their own coefficients
vary: null  # what differs between regimes: some of [coefficients,lambda,rho,sigma2], or terms
case_weights: null  # a column; an error's variance is sigma2 divided by it
solver: concentrated  # concentrated, lbfgs
cov: sandwich  # sandwich, gaussian, robust, cluster, hac, null
leverage: false  # cov=robust: adjust the residuals for leverage (HC3) in ols, 2sls and robust too
cluster: null  # one or two columns, for cov=cluster
coordinates: null  # two columns, or geometry, for cov=hac
lonlat: null  # whether they are degrees; by default their names tell
bandwidth: null  # how far cov=hac reaches: a distance (km for degrees),
nearest: null  # or a number of neighbours,
hops: null  # or a number of the network's links
lags: null  # the periods that cov=hac reaches in a panel
kernel: triangular  # uniform, epanechnikov, bisquare, parzen, tukey
bounds: null
logdet: auto  # auto, exact, eigen, lu, series, dense
traces: auto  # auto, exact, probes
steps: 1
seed: 0

format: text  # of stdout: text, json, markdown, html, latex, csv
threads: null  # of each job; by default every core, or 1 under a launcher
progress: true  # on a terminal, show which step a long fit has reached
distributed: false  # true under torchrun: one fit across its processes, from folders of parts; or cuda
distributed_timeout: 300  # the seconds after which a process that does not answer counts as lost

# What else to compute and write to the run's folder.
impacts: false  # true, or variable for one row per variable through all its terms
horizon: null  # short, long; by default a dynamic panel gets both
impact_hops: null  # adds the share of each impact that arrives within so many hops
unit_impacts: null  # the variables for which to write each unit's own impacts
unit_values: false  # each unit's own lambda, or its receptivity and influence
fixed_effects: false  # of a panel, or those after | in the formula
diagnostics: false
first_stage: false  # the instruments' F and partial R2 for each endogenous term
wald: null  # restrictions, such as "x1 = x2, lambda = 0"
predict: false  # true, or a kind: reduced, trend, best
predict_data: null  # a table to predict for, in place of the fitted one
predict_weights: null  # weights that include its units
interval: null  # of the predictions: true, or a level such as 0.9
tables: false  # true, or some of [text,markdown,html,latex,csv]
plots: false  # true, or some of [coefficients,impacts,loss,qq,moran]
map: false  # some of [residuals,fitted,direct,spill_in,spill_out,spillover]
map_variable: null  # the regressor, in the last four
map_unit: null  # the ids at which a spillover starts
map_period: null  # in a panel; by default the last
map_coordinates: null  # [x,y], if the data has no shapes
map_data: null  # a map or table of places, if not the data
map_id: null  # its column of ids, if not data.id
save: false

hydra:
  # With microseconds, so that runs started together do not share a folder.
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  help:
    template: |
      usage: sarscore fit [KEY=VALUE ...] [-m]

      Fit a model and print its table. With -m, fit every combination of KEY=A,B,... and print them
      side by side. Repeat an interrupted sweep to run only the jobs that are left.

        sarscore fit data=elect80
        sarscore fit data.path=nodes.csv data.id=id weights.path=edges.csv formula="y ~ x + log(z)"
        sarscore fit data=boston -m model=sar,sdm,sem estimator=improved,qmle

      data:
        data=columbus|boston|elect80    a bundled example, with its weights and formula
        data.path=FILE                  CSV, TSV, Excel, Parquet, Stata, DBF or a GIS file
        data.id=COLUMN                  the column that the weights' ids refer to
        data.time=COLUMN                makes a panel
        data.separator, .decimal, .encoding, .header, .skip_rows, .sheet, .layer, .na_values, .format

      weights:
        weights.path=FILE               an edge list, GAL, GWT, Matrix Market, npz or square matrix;
                                        [A,B] for several matrices
        weights.directed=false          every link runs both ways
        weights.normalize=row|spectral|none   weights.values=weight|binary|inverse
        weights=knn                     weights.k=6 weights.coordinates=[x,y] [weights.lonlat=true]
        weights=distance_band           weights.threshold=10 weights.coordinates=[x,y]
        weights=queen, weights=rook     from the polygons of data.path, or of weights.path [weights.snap=D]
        weights=groups                  weights.group=COLUMN
        weights=nominations             weights.columns=[friend1,friend2] [weights.within=school]
        weights2=..., weights3=...      further matrices, with the same keys
        weights.path={2000:A,2010:B}    one file per period; weights.by_period=true builds one per period

      model and estimator:
        formula="y ~ x + log(z)"        "y ~ x | school + year" absorbs fixed effects
        model=sar|sdm|sem|sdem|sac|slx|mess|car|sma|influence|inward_outward, or your_module.YourClass
        estimator=improved|preconditioned|qsm|qmle|2sls|gs2sls|best_2sls|gmm|lse|one_step|robust|ols|iv
        endog=d instruments=z           or formula="y ~ x | d ~ z"   [instrument_lags=2]
        cov=sandwich|gaussian|robust|cluster|hac|null
          cluster=COLUMN   coordinates=[x,y] bandwidth=D|nearest=K|hops=K lags=T kernel=NAME
        missing=drop|marginalize|raise   unmatched=raise|drop   isolates=keep|drop
        effects=unit|time|twoway|random|none   dynamic=true   regimes=COLUMN   case_weights=COLUMN
        durbin, covariates, bounds, solver, logdet, traces, steps, seed

      output:
        format=text|json|markdown|html|latex|csv
        impacts=true|variable   horizon=short|long   impact_hops=3   unit_impacts=VARIABLE
        diagnostics=true   first_stage=true   wald="x1 = x2"   fixed_effects=true   unit_values=true
        predict=true|trend|best   predict_data=FILE   predict_weights=FILE   interval=0.95
        tables=true   plots=true   save=true
        map=residuals|fitted|direct|spill_in|spill_out|spillover
          map_variable=x   map_unit=ID   map_coordinates=[x,y]   map_data=FILE
        hydra.run.dir=FOLDER            where files go (hydra.sweep.dir with -m)
        launcher=joblib|submitit|slurm|ray   threads=N   progress=false

      across processes, with data.path and weights.path as folders of Parquet or CSV parts:
        torchrun --nproc-per-node 4 -m sarscore fit distributed=true ...   [distributed_timeout=300]

      `sarscore fit ... --cfg job` prints every key with its value. --hydra-help lists Hydra's flags.
