# Starts `vllm serve`.
defaults: [_server, _self_, override /model: vllm_api]
_target_: hbench.servers.VllmServer
command: [vllm]
