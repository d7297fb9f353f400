# Generated long-context tasks after RULER (Hsieh et al. 2024): retrieval, tracing and counting, by length.
defaults: [_dataset, _self_]
_target_: hbench.datasets.ruler.Ruler
name: ruler
version: 1
about:
  source: Generated, after Hsieh et al. 2024
  style: "[Six tasks at each length](long-context.md#ruler-style-tasks)"
  metric: recall
  checked: Its lengths, and its answers by a program that reads only the prompts
tasks: [multi_key, multi_value, multi_query, variable_tracking, common_words, frequent_words]
lengths: [1000, 2000, 4000, 8000]   # of the text and its question, in tokens
samples_each: 10
tokenizer: ${oc.select:model.tokenizer,null}
prompt: "{question}\nGive only what is asked for, with commas between the items.\nAnswer:"
stop: ["\nQuestion:"]
max_out_len: 128
evaluator: {_target_: hbench.evaluators.long_context.Recall}
