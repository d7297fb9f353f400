# Starts `ollama serve`, on a GGUF file or one of Ollama's models.
defaults: [_server, _self_, override /model: ollama]
_target_: hbench.servers.OllamaServer
command: [ollama]
