# College questions with images in 30 subjects: the validation split (Yue et al. 2024).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.vision.Mmmu
name: mmmu
about:
  source: Yue et al. 2024
  licence: Apache-2.0
  style: Images, step by step
  metric: accuracy
  checked: "[LLaVA-1.5-13B's answers](vision.md#mmmu): 330 of 900. The hub's files were not read"
data_place: [mmmu, MMMU]
full_size: {"*": 30}
hub: {id: MMMU/MMMU, config: "{subset}"}
splits: {test: validation}
id_column: id
prompt: "{question}\n{options}\nThe images are numbered in the order shown. Think it through, then end with \
  \"Answer:\" and {form}."
max_out_len: 2048
evaluator: {_target_: hbench.evaluators.vision.Mmmu}
groups:
  art_and_design: [Art, Art_Theory, Design, Music]
  business: [Accounting, Economics, Finance, Manage, Marketing]
  science: [Biology, Chemistry, Geography, Math, Physics]
  health_and_medicine: [Basic_Medical_Science, Clinical_Medicine, Diagnostics_and_Laboratory_Medicine, Pharmacy,
    Public_Health]
  humanities_and_social_science: [History, Literature, Psychology, Sociology]
  tech_and_engineering: [Agriculture, Architecture_and_Engineering, Computer_Science, Electronics, Energy_and_Power,
    Materials, Mechanical_Engineering]
all_subsets: [
  Accounting, Agriculture, Architecture_and_Engineering, Art, Art_Theory, Basic_Medical_Science, Biology, Chemistry,
  Clinical_Medicine, Computer_Science, Design, Diagnostics_and_Laboratory_Medicine, Economics, Electronics,
  Energy_and_Power, Finance, Geography, History, Literature, Manage, Marketing, Materials, Math,
  Mechanical_Engineering, Music, Pharmacy, Physics, Psychology, Public_Health, Sociology]
