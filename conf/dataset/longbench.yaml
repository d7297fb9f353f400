# 21 tasks on texts of 5,000 to 15,000 words, in English and Chinese (Bai et al. 2023).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.longbench.LongBench
name: longbench
about:
  source: Bai et al. 2023
  licence: MIT; the texts keep their sources' terms†
  style: The authors' prompt and output limit for each task
  metric: "[Each task's own](long-context.md#longbench)"
  checked: "Llama-2-7B-chat's recorded answers to 17 tasks: all 17 scores"
data_place: [longbench, LongBench]
full_size: {"*": 200, multifieldqa_en: 150, lcc: 500, repobench-p: 500}
hub: {id: zai-org/LongBench}
files: ["data/{subset}.jsonl", "{subset}.jsonl"]
id_column: _id
max_context_len: null   # in tokens; a longer text loses its middle
tokenizer: ${oc.select:model.tokenizer,null}
prompt: "{before}{context}{after}"
evaluator: {_target_: hbench.evaluators.long_context.LongBench}
all_subsets: [
  narrativeqa, qasper, multifieldqa_en, multifieldqa_zh, hotpotqa, 2wikimqa, musique, dureader, gov_report,
  qmsum, multi_news, vcsum, trec, triviaqa, samsum, lsht, passage_count, passage_retrieval_en,
  passage_retrieval_zh, lcc, repobench-p]
groups:
  single_document_qa: [narrativeqa, qasper, multifieldqa_en, multifieldqa_zh]
  multi_document_qa: [hotpotqa, 2wikimqa, musique, dureader]
  summarisation: [gov_report, qmsum, multi_news, vcsum]
  few_shot: [trec, triviaqa, samsum, lsht]
  synthetic: [passage_count, passage_retrieval_en, passage_retrieval_zh]
  code: [lcc, repobench-p]
  overall: {   # every kind of task counts alike, and within it every task
    narrativeqa: 3, qasper: 3, multifieldqa_en: 3, multifieldqa_zh: 3, hotpotqa: 3, 2wikimqa: 3, musique: 3,
    dureader: 3, gov_report: 3, qmsum: 3, multi_news: 3, vcsum: 3, trec: 3, triviaqa: 3, samsum: 3, lsht: 3,
    passage_count: 4, passage_retrieval_en: 4, passage_retrieval_zh: 4, lcc: 6, repobench-p: 6}
