# What every model that generates has.
name: null
max_out_len: null     # default: the dataset's usual limit. A row's max_tokens outranks both
max_reasoning_len: 32768  # added to the dataset's usual limit, for a reply that reasons
reasoning_effort: null    # none, minimal, low, medium, high, xhigh or max; default: the model's own
top_logprobs: null    # how many likeliest tokens to save in each place, to measure divergence
max_seq_len: null     # the window, where the model does not state it
temperature: 0
top_p: null
top_k: null
stop: []
tokenizer: null       # hub id or folder
meta_template: null
