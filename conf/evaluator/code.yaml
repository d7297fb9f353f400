# Runs the reply's Python in a sandbox, followed by the row's test column.
_target_: hbench.evaluators.CodeTests
timeout_s: 3          # for the solution and its tests together, on an idle machine
sandbox: ${sandbox}
