# Grade-school maths word problems (Cobbe et al. 2021).
defaults: [_dataset, _self_]
_target_: hbench.datasets.Benchmark
name: gsm8k
hub: {id: openai/gsm8k, config: main}
splits: {test: test, examples: train}
gold: {column: answer, after: "####"}
prompt: "{question}\nReason step by step, then give the answer in \\boxed{}."
max_out_len: 512
evaluator: {_target_: hbench.evaluators.Number}
