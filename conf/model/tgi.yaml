# Hugging Face Text Generation Inference: /generate and /generate_stream.
defaults: [_server, _self_]
_target_: hbench.models.TGI
url: http://localhost:8080
