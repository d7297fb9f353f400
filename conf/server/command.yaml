# Starts any program that serves a model, a container included.
defaults: [_server, _self_, override /model: vllm_api]
_target_: hbench.servers.Server
command: []           # a program or a list; it gets its port as PORT and as {port}
