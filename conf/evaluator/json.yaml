# The reply's JSON: whether it is valid, meets a schema, and equals the answer, as a whole and by field.
_target_: hbench.evaluators.json_match.JsonMatch
schema: null          # a JSON Schema or its file; default: dataset.json_schema
strict: false         # true: the whole reply must be JSON, with no fence or prose
ignore_case: false
ignore_order: false   # of arrays
ignore_extra_keys: false
