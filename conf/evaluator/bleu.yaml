# Corpus BLEU, by sacreBLEU.
_target_: hbench.evaluators.Bleu
tokenize: auto        # zh for Chinese or Japanese references, else 13a; or 13a, zh, intl, char, none
