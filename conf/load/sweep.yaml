# Several loads in turn: 'load.concurrency=[1,4,16]' or 'load.rate=[1,2,4]'.
defaults: [_load, _self_]
_target_: hbench.load.Sweep
percentile: 99        # the share of requests that must meet each limit
steady: false         # judge the limits on the steady stage alone
