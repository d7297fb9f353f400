# @package _global_
# OpenCompass's standard table: 51 sets in five sections, all by generation, so that any model can take it.
defaults: [opencompass_medium_base, override /inferencer: gen, _self_]
