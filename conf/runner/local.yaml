# On this machine.
_target_: hbench.runners.LocalRunner
