# What every model that generates has.
name: null
max_out_len: null     # default: the dataset's usual limit. A row's max_tokens outranks both
max_seq_len: null     # the window, where the model does not state it
temperature: 0
top_p: null
top_k: null
stop: []
tokenizer: null       # hub id or folder
meta_template: null
