# @package _global_
# OpenCompass's standard table for a base model: the choice sets are scored by likelihood.
skip_missing: true    # no one source has all the sets; those left out are named, and so are the averages
datasets:
  # Exam
  - ceval
  - agieval
  - mmlu
  - gaokao
  - {dataset: arc, subsets: [ARC-Challenge], label: arc_challenge}
  # Language
  - wic
  - summedits
  - chid
  - afqmc
  - bustm
  - cluewsc
  - wsc
  - winogrande
  - {dataset: flores, limit: 100}
  # Knowledge
  - boolq
  - commonsense_qa
  - nq_open
  - triviaqa
  # Reasoning
  - cmnli
  - ocnli
  - ocnli_fc
  - ax_b
  - ax_g
  - cb
  - rte
  - story_cloze
  - copa
  - record
  - hellaswag
  - piqa
  - siqa
  - strategyqa
  - math
  - gsm8k
  - theoremqa
  - humaneval
  - mbpp
  - bbh
  # Understanding
  - c3
  - cmrc
  - drcd
  - multirc
  - {dataset: race, subsets: [middle], label: race_middle}
  - {dataset: race, subsets: [high], label: race_high}
  - openbookqa_fact
  - csl
  - lcsts
  - {dataset: xsum, limit: 1000}
  - eprstmt
  - lambada
  - tnews
groups:
  Exam: [ceval_tasks, agieval_tasks, mmlu_tasks, gaokao, arc_challenge]
  Language: [wic, summedits, chid, afqmc, bustm, cluewsc, wsc, winogrande, flores]
  Knowledge: [boolq, commonsense_qa, nq_open, triviaqa]
  Reasoning: [
    cmnli, ocnli, ocnli_fc, ax_b, ax_g, cb, rte, story_cloze, copa, record, hellaswag, piqa, siqa, strategyqa,
    math, gsm8k, theoremqa, humaneval, mbpp, bbh_tasks]
  Understanding: [
    c3, cmrc, drcd, multirc, race_middle, race_high, openbookqa_fact, csl, lcsts, xsum, eprstmt, lambada, tnews]
  # In these four, OpenCompass gives every task the same weight, whatever its size.
  ceval_tasks: {ceval/*: 1}
  agieval_tasks: {agieval/*: 1}
  mmlu_tasks: {mmlu/*: 1}
  bbh_tasks: {bbh/*: 1}
