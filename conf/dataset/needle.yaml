# A generated long-context test: find one number in a long text, by length and depth.
defaults: [_dataset, _self_]
_target_: hbench.datasets.Needle
name: needle
about:
  source: Generated
  style: '[A number hidden in a long text](benchmark-notes.md#needle)'
  metric: accuracy
  checked: Its lengths, with two tokenizers
version: 1
lengths: [500, 1000, 2000, 4000, 8000]   # of the text and its question, in tokens
depths: [0, 25, 50, 75, 100]             # percent of the way through the text
samples_each: 10
tokenizer: ${oc.select:model.tokenizer,null}
prompt: "{question}\nAnswer with the number only.\nAnswer: {answer}"
stop: ["\nQuestion:"]
max_out_len: 64
evaluator: {_target_: hbench.evaluators.Contains}
