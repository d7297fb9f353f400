# Chinese exam questions in 52 subjects, five-shot, on the validation split (Huang et al. 2023).
defaults: [_benchmark, _self_, override /retriever@_global_.retriever: fixed]
name: ceval
about:
  source: Huang et al. 2023, `val` split
  licence: CC BY-NC-SA 4.0
  style: Five-shot, a letter
  metric: accuracy
  checked: 'With `inferencer=ppl`, [lm-eval](benchmark-notes.md#agreement-with-lm-eval), given its prompt:
    20/20'
full_size: 1346
hub: {id: ceval/ceval-exam, config: "{subset}"}
splits: {test: val, examples: dev}
files: "{subset}_{split}.csv"
fields: {question: question}
options: [A, B, C, D]
gold: {column: answer}
prompt:
  ppl: "以下是中国关于{subject}考试的单项选择题，请选出其中的正确答案。\n\n{examples}{question}\n{options}\n答案：{answer}"
  gen: "以下是中国关于{subject}考试的单项选择题，请选出其中的正确答案。\n\n{examples}题目：{question}\n{options}\n答案：{answer}"
stop: ["\n题目："]
max_out_len: 512
evaluator: {_target_: hbench.evaluators.Choice, fuzzy: false}
all_subsets: {
  accountant: 注册会计师, advanced_mathematics: 高等数学, art_studies: 艺术学, basic_medicine: 基础医学,
  business_administration: 工商管理, chinese_language_and_literature: 中国语言文学,
  civil_servant: 公务员, clinical_medicine: 临床医学, college_chemistry: 大学化学,
  college_economics: 大学经济学, college_physics: 大学物理, college_programming: 大学编程,
  computer_architecture: 计算机组成, computer_network: 计算机网络, discrete_mathematics: 离散数学,
  education_science: 教育学, electrical_engineer: 注册电气工程师,
  environmental_impact_assessment_engineer: 环境影响评价工程师, fire_engineer: 注册消防工程师,
  high_school_biology: 高中生物, high_school_chemistry: 高中化学, high_school_chinese: 高中语文,
  high_school_geography: 高中地理, high_school_history: 高中历史, high_school_mathematics: 高中数学,
  high_school_physics: 高中物理, high_school_politics: 高中政治,
  ideological_and_moral_cultivation: 思想道德修养与法律基础, law: 法学, legal_professional: 法律职业资格,
  logic: 逻辑学, mao_zedong_thought: 毛泽东思想和中国特色社会主义理论体系概论, marxism: 马克思主义基本原理,
  metrology_engineer: 注册计量师, middle_school_biology: 初中生物, middle_school_chemistry: 初中化学,
  middle_school_geography: 初中地理, middle_school_history: 初中历史,
  middle_school_mathematics: 初中数学, middle_school_physics: 初中物理,
  middle_school_politics: 初中政治, modern_chinese_history: 近代史纲要, operating_system: 操作系统,
  physician: 医师资格, plant_protection: 植物保护, probability_and_statistics: 概率统计,
  professional_tour_guide: 导游资格, sports_science: 体育学, tax_accountant: 税务师,
  teacher_qualification: 教师资格, urban_and_rural_planner: 注册城乡规划师, veterinary_medicine: 兽医学}
groups:
  stem: [
    advanced_mathematics, college_chemistry, college_physics, college_programming, computer_architecture,
    computer_network, discrete_mathematics, electrical_engineer, high_school_biology,
    high_school_chemistry, high_school_mathematics, high_school_physics, metrology_engineer,
    middle_school_biology, middle_school_chemistry, middle_school_mathematics, middle_school_physics,
    operating_system, probability_and_statistics, veterinary_medicine]
  social_science: [
    business_administration, college_economics, education_science, high_school_geography,
    high_school_politics, mao_zedong_thought, marxism, middle_school_geography, middle_school_politics,
    teacher_qualification]
  humanities: [
    art_studies, chinese_language_and_literature, high_school_chinese, high_school_history,
    ideological_and_moral_cultivation, law, legal_professional, logic, middle_school_history,
    modern_chinese_history, professional_tour_guide]
  other: [
    accountant, basic_medicine, civil_servant, clinical_medicine,
    environmental_impact_assessment_engineer, fire_engineer, physician, plant_protection, sports_science,
    tax_accountant, urban_and_rural_planner]
  hard: [
    advanced_mathematics, college_chemistry, college_physics, discrete_mathematics, high_school_chemistry,
    high_school_mathematics, high_school_physics, probability_and_statistics]
