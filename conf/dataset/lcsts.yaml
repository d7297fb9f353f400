# Headlines for short Chinese news posts (Hu et al. 2015).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.paired.Lcsts
name: lcsts
about:
  source: Hu et al. 2015
  licence: On application to its authors†
  style: Zero-shot
  metric: ROUGE-1, -2 and -L, by character
  checked: Not checked, but for made-up rows
data_place: [lcsts, LCSTS]
full_size: 725
files: "{split}.src.txt + {split}.tgt.txt"
fields: {question: text}
gold: {column: reference}
prompt: "文章：{question}\n请用一句话为这篇文章写摘要，不要写其他内容。\n摘要：{answer}"
stop: ["\n文章："]
max_out_len: 128
evaluator: {_target_: hbench.evaluators.Rouge, metric: rouge1}
