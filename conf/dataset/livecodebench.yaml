# Contest problems from LeetCode, AtCoder and Codeforces, run against their tests in a sandbox (Jain et al. 2024).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.livecodebench.LiveCodeBench
name: livecodebench
about:
  source: Jain et al. 2024
  licence: MIT; the problems are their sites'†
  style: Zero-shot, for a code block
  metric: pass@1
  checked: "[o1-mini's solutions](code-benchmarks.md#livecodebench) on the public tests: 66 of 80. No real private test was run"
data_place: [livecodebench, code_generation_lite]
full_size: {release_v1: 400, release_v2: 511, release_v3: 612, release_v4: 713, release_v5: 880, release_v6: 1055}
hub: {id: livecodebench/code_generation_lite, config: release_v6}   # or what releases added: v6, v5_v6
start_date: null      # keep the contests from this day, as in 2024-08-01
end_date: null        # and up to this one
id_column: question_id
prompt: "Solve this problem in Python 3.\n\n{question}\n\n{form}\nEnd your reply with the whole solution in one code block."
max_out_len: 4096
evaluator: {_target_: hbench.evaluators.contest.ContestTests, timeout_s: 6, sandbox: "${sandbox}"}
