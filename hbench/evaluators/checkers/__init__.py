"""Programs that run inside the sandbox, and so use only the standard library.

Each has a `check` that raises if the solution is wrong. `Sandboxed._run_checker` sends in its source.
"""
