# All 11 of BFCL's single-turn Python categories.
defaults: [bfcl, _self_]
name: bfcl_all
about: {style: "The question, with native tools; all 11 categories"}
default_subsets: null
