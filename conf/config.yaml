defaults:
  - _self_
  - clusterer: anchored
  - forecaster: blend
  - adapter: finetune
  - reconciler: mint_robust
  - trainer: auto
  - logger: csv
  - callbacks: null
  - end_to_end: null
  - preset: fast
  - experiment: null
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

# Every other keyword of htsdl.read is a key here too. What is null is inferred; a null path is the shipped example.
data:
  path: null
  structure: null
  time: null
  target: null
  per: null

horizon: null  # one season
quantiles: [0.1, 0.5, 0.9]
temporal: null
seed: 0

out: null  # runs/COMMAND
format: csv  # or parquet, or xlsx
report: true  # report.html, from every command but reconcile
workdir: null  # OUT.work, for checkpoints and logs

# forecast and predict
overrides: null  # a table of keys, date, and any of value, sd, min, max and until
smooth: null  # true lets an override bend earlier dates too
summed: []  # such as [W, MS, 14], for forecast_W.csv and so on
explain: false  # explanation.csv, with each mean split into its causes

# backtest
windows: null  # three, where the history allows
stride: null  # the horizon
compare: []

# cluster
labels: null

# reconcile
base: null
residuals: null

# predict
model: null
imports: []  # modules that register stages of your own, such as [my_stages]

# set by an experiment
study: null

hydra:
  output_subdir: null
  job:
    chdir: false
