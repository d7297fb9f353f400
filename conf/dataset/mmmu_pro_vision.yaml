# MMMU-Pro with each question and its options inside a screenshot or photograph (Yue et al. 2024).
defaults: [mmmu_pro, _self_]
name: mmmu_pro_vision
about:
  style: One image that holds the question
  checked: Scored as `mmmu`. Not checked on real rows
data_place: [mmmu_pro_vision, mmmu_pro, MMMU_Pro]
hub: {config: vision}
files: []
prompt: "Answer the question in the image. Think it through, then end with \"Answer:\" and {form}."
