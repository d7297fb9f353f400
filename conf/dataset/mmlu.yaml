# Multiple-choice exam questions in 57 subjects, five-shot (Hendrycks et al. 2021).
defaults: [_benchmark, _self_, override /retriever@_global_.retriever: fixed]
name: mmlu
about:
  source: Hendrycks et al. 2021
  licence: MIT
  style: Five-shot, a letter
  metric: accuracy
  checked: 'With `inferencer=ppl`: lm-eval''s prompt and [log-probabilities](performance.md#local-models) on
    200 rows'
full_size: 14042
hub: {id: cais/mmlu, config: "{subset}"}
splits: {test: test, examples: dev}
files: "{subset}_{split}.csv"
header: [question, A, B, C, D, answer]
convert: hbench.datasets.benchmark.convert.mmlu
subset_column: subject    # for the hub's `all`, which holds every subject
fields: {question: question}
options: choices
gold: {column: answer}
prompt:
  ppl: "The following are multiple choice questions (with answers) about {subject}.\n\n\
    {examples}{question}\n{options}\nAnswer: {answer}"
  # "Question:" lets `stop` end a base model that goes on to write questions of its own.
  gen: "The following are multiple choice questions (with answers) about {subject}. \
    Answer the last one with the letter of the correct option.\n\n\
    {examples}Question: {question}\n{options}\nAnswer: {answer}"
stop: ["\nQuestion:"]
max_out_len: 256
evaluator: {_target_: hbench.evaluators.Choice, fuzzy: false}
all_subsets: [
  abstract_algebra, anatomy, astronomy, business_ethics, clinical_knowledge, college_biology,
  college_chemistry, college_computer_science, college_mathematics, college_medicine, college_physics,
  computer_security, conceptual_physics, econometrics, electrical_engineering, elementary_mathematics,
  formal_logic, global_facts, high_school_biology, high_school_chemistry, high_school_computer_science,
  high_school_european_history, high_school_geography, high_school_government_and_politics,
  high_school_macroeconomics, high_school_mathematics, high_school_microeconomics, high_school_physics,
  high_school_psychology, high_school_statistics, high_school_us_history, high_school_world_history,
  human_aging, human_sexuality, international_law, jurisprudence, logical_fallacies, machine_learning,
  management, marketing, medical_genetics, miscellaneous, moral_disputes, moral_scenarios, nutrition,
  philosophy, prehistory, professional_accounting, professional_law, professional_medicine,
  professional_psychology, public_relations, security_studies, sociology, us_foreign_policy, virology,
  world_religions]
groups:
  stem: [
    abstract_algebra, astronomy, college_biology, college_chemistry, college_computer_science,
    college_mathematics, college_physics, computer_security, conceptual_physics, electrical_engineering,
    elementary_mathematics, high_school_biology, high_school_chemistry, high_school_computer_science,
    high_school_mathematics, high_school_physics, high_school_statistics, machine_learning]
  humanities: [
    formal_logic, high_school_european_history, high_school_us_history, high_school_world_history,
    international_law, jurisprudence, logical_fallacies, moral_disputes, moral_scenarios, philosophy,
    prehistory, professional_law, world_religions]
  social_sciences: [
    econometrics, high_school_geography, high_school_government_and_politics, high_school_macroeconomics,
    high_school_microeconomics, high_school_psychology, human_sexuality, professional_psychology,
    public_relations, security_studies, sociology, us_foreign_policy]
  other: [
    anatomy, business_ethics, clinical_knowledge, college_medicine, global_facts, human_aging, management,
    marketing, medical_genetics, miscellaneous, nutrition, professional_accounting, professional_medicine,
    virology]
