# Entailment in pairs that differ only in gender, by likelihood (SuperGLUE, Wang et al. 2019).
defaults: [rte, _self_]
name: ax_g
about:
  checked: Not checked against a reference; asked and scored as `rte`
data_place: [ax_g, SuperGLUE/AX-g]
full_size: 356
hub: {config: axg}
splits: {test: test, examples: null}
files: {test: AX-g.jsonl}
