# Starts `sglang serve`.
defaults: [_server, _self_, override /model: sglang]
_target_: hbench.servers.SGLangServer
command: [sglang]
