# What every server that hbench starts has.
model: null           # what to serve: a file, a folder, or a name that the engine knows
args: {}              # NAME: VALUE becomes --NAME VALUE
env: {}               # variables, on top of hbench's own
start_timeout_s: 1800 # until it has answered a request
