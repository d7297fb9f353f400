# What every benchmark has. docs/adding-benchmarks.md describes each setting.
defaults: [_dataset, _self_]
_target_: hbench.datasets.Benchmark
version: 1            # raise it when the rows, prompts or scoring change
hub: {config: null, revision: null}
splits: {test: test, examples: null}
shuffle_options: false
groups: {}
data_place: null      # its folder in data_root, or several; default: its name
full_size: null       # the questions of the whole set, by which a cut file is known
about: {}             # source, licence, style, metric and checked, for `hbench list` and the manual
