# A group can override only those above it, so the dataset, which brings its usual parts, comes late.
defaults:
  - _self_
  - evaluator: null
  - inferencer: gen
  - retriever: zero
  - load: fixed
  - partitioner: workers
  - runner: local
  - sandbox: null
  - model: hf_local
  - server: null
  - dataset: custom
  - experiment: null

models: null          # several in one run: options, URLs, or {model: OPTION, label: NAME, KEY: VALUE}
datasets: null        # likewise: options, files, or {dataset: OPTION, label: NAME, KEY: VALUE}
traffic: null         # one more dataset, which alone takes the run's load: an option, a file or a mapping
data_root: ${oc.env:HBENCH_DATA,null}   # a folder in which every benchmark finds its files, in place of the hub
leave_out: []         # datasets of the list that are not to run
skip_missing: false   # leave out those whose files are missing, instead of stopping
name: null            # what to call the run, wherever it is listed or named
tags: []
mode: all             # all, infer, eval, viz or perf
run_dir: null         # default: a new folder under outputs/. An existing one is resumed
seed: 0
repeats: 1            # draws for each question
cache: false          # true reuses the replies of earlier runs; refresh asks again and replaces them
dry_run: false        # print the first prompts and the request count, and send nothing
groups: null          # your own roll-ups of subsets and datasets: see docs/groups.md
max_failed: 0         # more failed samples than this give exit status 1

baseline: null        # a run folder or MLflow run id, to compare with at the end
max_drop: null        # exit 3 if the score is shown to drop by more points, or perplexity to rise by more percent
max_slowdown: null    # exit 3 if it is shown to be slower by more percent
max_kl: null          # exit 3 if it diverges by more nats a token; both runs need model.top_logprobs
min_score: null       # exit 3 if a dataset's score is lower; needs no baseline
min_goodput: null     # exit 3 if a lower percentage of requests meets load.limits; likewise
strict: false         # a gate passes only when a loss over its limit is ruled out
junit: null           # a file to write the gates in, for CI systems
early_stop: false     # ask in a random order, and stop once max_drop is settled against the baseline
rounds: 1             # measure the models, or the jobs of a sweep, in so many interleaved rounds
recommend: false      # end a sweep by saying which job to ship, as experiment=ship does
cost_per_hour: null   # of the machine that serves, for the cost of a million tokens and of a right answer

sandbox:              # where model-written code and commands run
  _target_: hbench.sandbox.Sandbox
  memory_mb: 2048
  processes: 64
  disk_mb: 256
  output_mb: 16
  workers: null       # programs at once; default: one for each core
  unsafe_run_without_sandbox: false

mlflow:
  _target_: hbench.reports.MlflowLogger
  enabled: true
  tracking_uri: null  # default: MLFLOW_TRACKING_URI, else SQLite under outputs/
  experiment: hbench
