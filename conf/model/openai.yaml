# OpenAI's hosted chat models.
defaults: [_server, _self_]
_target_: hbench.models.OpenAIChat
url: https://api.openai.com
api_key_env: OPENAI_API_KEY
limit_field: max_completion_tokens
