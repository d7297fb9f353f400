# Replays a BurstGPT trace, with its times and without its failed requests (Wang et al. 2024).
defaults: [_trace, _self_]
_target_: hbench.datasets.BurstGPTTrace
data_place: [burstgpt/BurstGPT_1.csv, burstgpt/BurstGPT_without_fails_1.csv]
model: null           # only this model's requests, such as GPT-4
log_type: null        # only "API log" or "Conversation log"
columns:
  timestamp: timestamp
  request_tokens: request_tokens
  response_tokens: response_tokens
  model: model
  log_type: log_type
