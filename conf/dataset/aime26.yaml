# The 30 problems of the 2026 American Invitational Mathematics Examination.
defaults: [aime24, _self_]
name: aime26
about:
  checked: Not checked, but for made-up rows
hub: {id: math-ai/aime26}
splits: {test: test}
files: {test: [aime2026.jsonl, test.jsonl]}
