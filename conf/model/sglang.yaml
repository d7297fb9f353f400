# Chat completions on SGLang.
defaults: [_server, _self_]
_target_: hbench.models.SGLang
url: http://localhost:30000
api_key_env: SGLANG_API_KEY  # if it is set
limit_field: max_tokens
