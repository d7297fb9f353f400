# Anthropic's Messages API: Claude, or a server that speaks it.
defaults: [_server, _self_]
_target_: hbench.models.Anthropic
url: https://api.anthropic.com
api_key_env: ANTHROPIC_API_KEY
