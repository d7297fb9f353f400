# The perplexity of WikiText-2's test articles (Merity et al. 2016).
defaults: [_benchmark, _self_, override /inferencer@_global_.inferencer: ppl]
_target_: hbench.datasets.benchmark.wikitext.WikiText
name: wikitext
about:
  source: Merity et al. 2016
  licence: CC BY-SA†
  style: Each article whole, with ordinary spacing
  metric: "[perplexity, word_perplexity, bits_per_byte](likelihood.md)"
  checked: "[lm-eval's figures](short-answers.md#checks) on four articles"
data_place: [wikitext2, wikitext]
full_size: 62
hub: {id: EleutherAI/wikitext_document_level, config: wikitext-2-raw-v1}
files: {test: [wiki.test.raw, wiki.test.tokens, test.txt]}
prompt: {ppl: "{text}"}
evaluator: {_target_: hbench.evaluators.likelihood.LogLikelihood}
