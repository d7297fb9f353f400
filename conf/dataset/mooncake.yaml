# Replays a Mooncake trace, with its times and shared prefixes (Qin et al. 2025).
defaults: [_trace, _self_]
_target_: hbench.datasets.MooncakeTrace
about: {licence: Apache-2.0}
data_place: mooncake_trace/conversation_trace.jsonl
block_len: 512        # tokens to a hash id
columns:
  timestamp: timestamp
  input_length: input_length
  output_length: output_length
  hash_ids: hash_ids
  input_text: input_text
