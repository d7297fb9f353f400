# What your own regular expression finds, compared with the answer.
_target_: hbench.evaluators.Regex
pattern: null         # its first group is the answer; without a group, the whole match
first: false          # true: the first match, not the last
