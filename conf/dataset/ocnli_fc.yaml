# FewCLUE's selection from OCNLI, by likelihood (Xu et al. 2021).
defaults: [ocnli, _self_]
name: ocnli_fc
about:
  source: Xu et al. 2021 (FewCLUE), `dev_few_all`
data_place: [ocnli_fc, FewCLUE/ocnli]
full_size: [160, 2520]
hub: {id: null, config: null}
splits: {test: dev_few_all, examples: null}
files: {dev_few_all: dev_few_all.json, test_public: test_public.json}
