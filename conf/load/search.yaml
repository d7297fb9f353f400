# The highest load that meets load.limits.
defaults: [_load, _self_]
_target_: hbench.load.Search
by: concurrency       # or rate
start: 1
max: 1024
tolerance: 0.05       # stop when the lowest miss is within this share of the highest pass
percentile: 99        # the share of requests that must meet each limit
steady: false         # judge the limits on the steady stage alone
