# Plain completions on vLLM or any other OpenAI-style server.
defaults: [_server, _self_]
_target_: hbench.models.OpenAICompletions
limit_field: max_tokens  # or max_completion_tokens
