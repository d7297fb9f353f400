# OpenAI's Responses API, or a server that speaks it.
defaults: [_server, _self_]
_target_: hbench.models.OpenAIResponses
url: https://api.openai.com
api_key_env: OPENAI_API_KEY
