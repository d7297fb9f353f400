# Entailment in original Chinese, by likelihood (Hu et al. 2020).
defaults: [cmnli, _self_]
name: ocnli
about:
  source: Hu et al. 2020, without the rows that have no agreed label
  licence: CC BY-NC 2.0†
data_place: [ocnli, CLUE/OCNLI]
full_size: 2950
hub: {config: ocnli}
id_column: id
