# Multi-turn conversations, as ShareGPT or as OpenAI-style messages.
defaults: [_file, _self_, override /inferencer@_global_.inferencer: multi_turn]
_target_: hbench.datasets.ShareGPT
data_place: [sharegpt/ShareGPT_V3_unfiltered_cleaned_split.json, sharegpt_format/dummy_conversation.json]
output_len: recorded  # of each reply in a load run: recorded, a number, or null for the model's limit
tokenizer: ${oc.select:model.tokenizer,null}
columns:
  id: id
  conversations: conversations
  messages: messages
  answer: answer
  subset: subset
  max_tokens: max_tokens
meta_path: null       # default: <path>.meta.json, if it is there
ignore_eos: null      # in a load run; default: where output_len or .meta.json sets the lengths
prompt: "{question}"
evaluator: {_target_: hbench.evaluators.Auto}
