# Chat completions on vLLM or any other OpenAI-style server.
defaults: [_server, _self_]
_target_: hbench.models.OpenAIChat
