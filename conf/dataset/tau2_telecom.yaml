# Agent: mend a customer's phone service, where both sides have tools (τ²-bench).
defaults: [_tau2, _self_, override /inferencer@_global_.inferencer: tool_agent]
domain: telecom
solo: false           # true: no customer; the model has a ticket, and both sides' tools
