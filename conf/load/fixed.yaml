# One load: a concurrency, a rate, a ramp, or a trace's own times.
defaults: [_load, _self_]
_target_: hbench.load.Load
ramp_to: null         # the rate at the end of the run; load.rate is then the rate at its start
ramp: linear          # or exponential
speed: 1              # of a trace: 2 replays it twice as fast, null ignores its times
