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
full_size: {
  "*": 100, anatomy: 135, astronomy: 152, clinical_knowledge: 265, college_biology: 144,
  college_medicine: 173, college_physics: 102, conceptual_physics: 235, econometrics: 114,
  electrical_engineering: 145, elementary_mathematics: 378, formal_logic: 126, high_school_biology: 310,
  high_school_chemistry: 203, high_school_european_history: 165, high_school_geography: 198,
  high_school_government_and_politics: 193, high_school_macroeconomics: 390, high_school_mathematics: 270,
  high_school_microeconomics: 238, high_school_physics: 151, high_school_psychology: 545,
  high_school_statistics: 216, high_school_us_history: 204, high_school_world_history: 237, human_aging: 223,
  human_sexuality: 131, international_law: 121, jurisprudence: 108, logical_fallacies: 163,
  machine_learning: 112, management: 103, marketing: 234, miscellaneous: 783, moral_disputes: 346,
  moral_scenarios: 895, nutrition: 306, philosophy: 311, prehistory: 324, professional_accounting: 282,
  professional_law: 1534, professional_medicine: 272, professional_psychology: 612, public_relations: 110,
  security_studies: 245, sociology: 201, virology: 166, world_religions: 171}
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
