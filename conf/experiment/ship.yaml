# @package _global_
# Which job of a sweep should be shipped: the fastest under load.limits that keeps the first one's quality.
defaults: [override /load: search, _self_]
recommend: true
traffic: {dataset: synthetic, input_len: 128, output_len: 64}
max_drop: 1
rounds: 4             # in which the winner and the runner-up are measured again
load: {percentile: 90}
hydra: {mode: MULTIRUN}
