# Outputs made elsewhere, from a JSON Lines file.
_target_: hbench.models.Replay
path: null
name: null            # default: the file's name
stop: []
columns:              # what your file calls them; a.b reaches into a JSON object
  id: id              # null matches by order
  prediction: prediction
encoding: null
sheet: null
