# BIG-Bench Hard, three-shot with answers only (Suzgun et al. 2022).
defaults: [bbh, _self_]
name: bbh_direct
about:
  style: The authors' three examples, answers only
  checked: 'code-davinci-002''s recorded outputs on 6 tasks: all 6 scores. The prompts match but for one
    option of one `date_understanding` example'
chain_of_thought: false
max_out_len: 256
