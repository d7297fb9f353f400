# What every dataset has.
name: null
path: null            # a local file or folder
limit: null           # the first N rows of each subset
subsets: null
prompt: null
max_out_len: null
stop: []
