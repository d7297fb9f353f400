# Starts llama.cpp's llama-server, on a GGUF file or a hub repository.
defaults: [_server, _self_, override /model: llama_cpp]
_target_: hbench.servers.LlamaCppServer
command: [llama-server]
