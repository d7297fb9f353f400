# Agent: cancel, change, exchange and return a customer's orders, with tools (τ²-bench).
defaults:
  - _tau2
  - /model@_global_.judge: vllm_api
  - _self_
  - override /inferencer@_global_.inferencer: tool_agent
domain: retail
roles: {judge: "${judge}"}
