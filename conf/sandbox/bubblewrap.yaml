# Model-written code and commands run under bubblewrap, on this machine's programs. The default.
_target_: hbench.sandbox.Sandbox
