# HumanEval as its paper asked it of base models: the bare stub, and stop strings.
defaults: [humaneval, _self_]
name: humaneval_completion
about:
  style: The bare stub and the paper's stop strings, for base models
  checked: 'Reference solutions: 164/164'
data_place: humaneval
prompt: "{stub}"
stop: ["\nclass", "\ndef", "\n#", "\nif", "\nprint"]
max_out_len: 512
