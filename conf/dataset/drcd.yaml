# Answers that are spans of passages in traditional Chinese (Shao et al. 2018).
defaults: [cmrc, _self_]
name: drcd
about:
  source: Shao et al. 2018
data_place: [drcd, CLUE/DRCD]
full_size: 3524
hub: {config: drcd}
files: {validation: [dev.json, DRCD_dev.json]}
