# Grade-school maths word problems (Cobbe et al. 2021).
defaults: [_benchmark, _self_]
name: gsm8k
about:
  source: Cobbe et al. 2021
  licence: MIT
  style: Zero-shot, step by step, `\boxed{}`
  metric: accuracy, by value
  checked: "Four GPT-3 systems' solutions: all 5,276 labels"
full_size: 1319
hub: {id: openai/gsm8k, config: main}
splits: {test: test, examples: train}
files: "{split}.jsonl"
convert: hbench.datasets.benchmark.convert.gsm8k
fields: {question: question, solution: solution}
gold: {column: answer, after: "####"}
prompt:
  gen: "Question: {question}\nReason step by step, then give the answer in \\boxed{}.\nAnswer:"
  example: "Question: {question}\nReason step by step, then give the answer in \\boxed{}.\nAnswer: {solution}\n\
    The answer is \\boxed{{answer}}."
stop: ["\nQuestion:"]
max_out_len: 1024
evaluator: {_target_: hbench.evaluators.Number}
