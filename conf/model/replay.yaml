# Outputs made elsewhere, from a JSON Lines file.
_target_: hbench.models.Replay
path: null
name: null            # default: the file's name
stop: []
