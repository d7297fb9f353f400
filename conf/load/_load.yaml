# What every load has.
concurrency: null     # in flight at most; default: model.batch_size, or no cap with a rate or a trace
rate: null            # requests a second
requests: null        # how many; default: every row once
duration_s: null      # how long to send for; with requests, whichever ends first
warmup: 0             # unmeasured requests first, with prompts of their own
burstiness: 1         # 1 is Poisson, 0 constant, below 1 burstier, above 1 steadier
limits:               # what a request must meet to count toward goodput and capacity
  ttft_ms: null
  ttfa_ms: null
  tpot_ms: null
  e2e_ms: null
salt: null            # fix it to repeat a run's synthetic prompts
