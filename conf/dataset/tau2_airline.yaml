# Agent: book, change and cancel a customer's flights, with tools (τ²-bench).
defaults: [_tau2, _self_, override /inferencer@_global_.inferencer: tool_agent]
domain: airline
