# Grade-school maths word problems (Cobbe et al. 2021).
defaults: [_benchmark, _self_]
name: gsm8k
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
