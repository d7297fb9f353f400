# Replays an Azure LLM inference trace, with its times (Patel et al. 2024).
defaults: [_trace, _self_]
_target_: hbench.datasets.AzureTrace
about: {licence: CC BY 4.0}
data_place: azure_llm_trace/AzureLLMInferenceTrace_conv.csv
time_unit: null       # of times that are numbers: s, ms or us; default: seconds
columns:
  timestamp: timestamp
  context_tokens: context_tokens
  generated_tokens: generated_tokens
