# What every dataset has.
name: null
path: null            # a local file or folder
limit: null           # the first N rows of each subset
subsets: null
prompt: null
system: null          # a system prompt, or its .txt or .md file
json_schema: null     # the shape that the server is asked to hold each reply to, or its file
max_out_len: null
stop: []
