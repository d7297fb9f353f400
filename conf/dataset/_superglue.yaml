# What SuperGLUE's tasks have.
defaults: [_choice, _self_]
about: {licence: "Its source's, mostly for research†"}
hub: {id: aps/super_glue}
splits: {test: validation, examples: train}
files: {validation: val.jsonl, train: train.jsonl}
id_column: idx
gold: {column: label}
