# One level of load.
_target_: hbench.load.Load
concurrency: null     # in flight at most; default: model.batch_size, or no cap with a rate
rate: null            # requests a second
requests: null        # how many; default: every row once
duration_s: null
warmup: 0             # unmeasured requests first
burstiness: 1         # 1 is Poisson, 0 constant, below 1 burstier, above 1 steadier
salt: null            # fix it to repeat a run's synthetic prompts
