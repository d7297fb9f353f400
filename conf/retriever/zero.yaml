# No in-context examples.
_target_: hbench.prompts.ZeroRetriever
