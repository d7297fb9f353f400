# Entailment across many linguistic phenomena, by likelihood (SuperGLUE, Wang et al. 2019).
defaults: [rte, _self_]
name: ax_b
about:
  checked: Not checked against a reference; asked and scored as `rte`
data_place: [ax_b, SuperGLUE/AX-b]
full_size: 1104
hub: {config: axb}
splits: {test: test, examples: null}
files: {test: AX-b.jsonl}
