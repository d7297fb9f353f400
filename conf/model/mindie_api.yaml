# Ascend MindIE's own protocol: /infer.
defaults: [_server, _self_]
_target_: hbench.models.MindIE
url: http://localhost:1025
