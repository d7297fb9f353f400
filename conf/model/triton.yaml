# NVIDIA Triton's generate extension.
defaults: [_server, _self_]
_target_: hbench.models.Triton
backend: vllm         # vllm, tensorrt_llm or mindie, each with its own field names
version: null         # default: the one that the server picks
