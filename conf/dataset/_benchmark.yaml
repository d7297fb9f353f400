# What every benchmark has. docs/benchmarks.md describes each setting.
defaults: [_dataset, _self_]
_target_: hbench.datasets.Benchmark
version: 1            # raise it when the rows, prompts or scoring change
hub: {config: null, revision: null}
splits: {test: test, examples: null}
shuffle_options: false
groups: {}
