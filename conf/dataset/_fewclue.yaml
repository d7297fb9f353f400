# What FewCLUE's tasks have. OpenCompass's table uses dev_few_all; dataset.splits.test=test_public is larger.
defaults: [_choice, _self_]
about: {source: "Xu et al. 2021 (FewCLUE), `dev_few_all`", licence: Not stated}
splits: {test: dev_few_all}
files: "{split}.json"
id_column: id
gold: {column: label}
