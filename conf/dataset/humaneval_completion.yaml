# HumanEval as its paper asked it of base models: the bare stub, and stop strings.
defaults: [humaneval, _self_]
name: humaneval_completion
prompt: "{stub}"
stop: ["\nclass", "\ndef", "\n#", "\nif", "\nprint"]
max_out_len: 512
