# Verifiable instructions of 58 kinds that models were not trained on (Pyatkin et al. 2025).
defaults: [ifeval, _self_]
name: ifbench
about:
  source: Pyatkin et al. 2025
  licence: ODC-BY 1.0
  style: The prompt alone
  metric: "prompt_strict, and [three more](ifbench.md); the paper reports prompt_loose"
  checked: "The authors' 294 graded replies: [all but three](ifbench.md#checks), which they have wrong"
data_place: ifbench
full_size: [300, 294]
hub: {id: allenai/IFBench_test}
files: IFBench_test.jsonl
max_out_len: 4096
evaluator: {_target_: hbench.evaluators.ifbench.IFBench}
