# BIG-Bench Hard: 27 reasoning tasks, three-shot with chain of thought (Suzgun et al. 2022).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.BigBenchHard
name: bbh
about:
  source: Suzgun et al. 2022; examples from `Joschka/big_bench_hard`
  licence: MIT
  style: The authors' three-shot chain of thought
  metric: accuracy
  checked: 'code-davinci-002''s recorded outputs on 6 tasks: every prompt, and all 6 scores'
data_place: [bbh, BBH]
full_size: {"*": 250, causal_judgement: 187, penguins_in_a_table: 146, snarks: 178}
chain_of_thought: true
hub: {id: SaylorTwift/bbh, config: "{subset}"}
prompts_hub: {id: Joschka/big_bench_hard, config: few_shot_prompts, revision: null}
files: {test: "{subset}.json"}
fields: {question: input}
gold: {column: target}
prompt: "{worked}\n\nQ: {question}\n{cue}"
stop: ["\n\nQ:"]
max_out_len: 1024
evaluator: {_target_: hbench.evaluators.Auto, fuzzy: false}
all_subsets: [
  boolean_expressions, causal_judgement, date_understanding, disambiguation_qa, dyck_languages,
  formal_fallacies, geometric_shapes, hyperbaton, logical_deduction_five_objects,
  logical_deduction_seven_objects, logical_deduction_three_objects, movie_recommendation,
  multistep_arithmetic_two, navigate, object_counting, penguins_in_a_table,
  reasoning_about_colored_objects, ruin_names, salient_translation_error_detection, snarks,
  sports_understanding, temporal_sequences, tracking_shuffled_objects_five_objects,
  tracking_shuffled_objects_seven_objects, tracking_shuffled_objects_three_objects, web_of_lies,
  word_sorting]
