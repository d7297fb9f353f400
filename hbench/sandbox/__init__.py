"""Where model-written code and commands run."""

from hbench.sandbox.container import Container
from hbench.sandbox.jail import Sandbox, SandboxError
from hbench.sandbox.program import ProgramResult, check_python, run_python
from hbench.sandbox.shell import CommandResult, Shell

__all__ = [
    "CommandResult",
    "Container",
    "ProgramResult",
    "Sandbox",
    "SandboxError",
    "Shell",
    "check_python",
    "run_python",
]
