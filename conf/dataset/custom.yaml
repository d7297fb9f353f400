# Your own questions in a file; without a path, a bundled sample set.
defaults: [_file, _self_]
_target_: hbench.datasets.Custom
data_type: null       # mcq or qa; default: mcq where there are options
answer_format: letter # how an mcq names its answer: letter, text, index0 or index1
columns:              # what your file calls them; null leaves one unread
  id: id
  question: question
  options: options    # one column that holds a list, or a list of columns. A, B, C, ... are always read
  answer: answer
  subset: subset
  max_tokens: max_tokens
skip_assertions: []   # types of promptfoo assertions to leave out, such as javascript
meta_path: null       # default: <path>.meta.json, if it is there
ignore_eos: null      # in a load run; default: only where .meta.json sets the lengths
evaluator: {_target_: hbench.evaluators.Auto}
