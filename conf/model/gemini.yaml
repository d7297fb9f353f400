# Google's Gemini API.
defaults: [_server, _self_]
_target_: hbench.models.Gemini
url: https://generativelanguage.googleapis.com
api_key_env: GEMINI_API_KEY  # or else GOOGLE_API_KEY
