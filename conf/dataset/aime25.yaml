# The 30 problems of the 2025 American Invitational Mathematics Examination.
defaults: [aime24, _self_]
name: aime25
hub: {id: math-ai/aime25}
splits: {test: test}
files: {test: [test.jsonl, test2025-I.jsonl + test2025-II.jsonl]}
id_column: null           # copies number the problems differently, but keep their order
