# Chat completions on llama.cpp's llama-server.
defaults: [_server, _self_]
_target_: hbench.models.LlamaCpp
url: http://localhost:8080
api_key_env: LLAMA_API_KEY  # if it is set
limit_field: max_tokens
