# Ollama's own chat API, which sets the window and cuts no prompt.
defaults: [_server, _self_]
_target_: hbench.models.Ollama
url: http://localhost:11434
api_key_env: OLLAMA_API_KEY  # if it is set
