# BIG-Bench Hard, three-shot with answers only (Suzgun et al. 2022).
defaults: [bbh, _self_]
name: bbh_direct
chain_of_thought: false
max_out_len: 256
