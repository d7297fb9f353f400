"""Whether an episode's answer, or the state that it left, passes the item's check."""

import re
from dataclasses import dataclass, replace

from hbench.agents.shell.checkers import CHECKERS
from hbench.agents.shell.items import Item
from hbench.sandbox import Shell

_NOT_FOUND = 127


@dataclass(frozen=True)
class Verdict:
    correct: bool
    fault: str | None = None  # the reference gave nothing to compare with
    lacks_program: bool = False


async def judge(item: Item, shell: Shell, answer: str | None) -> Verdict:
    if item.match is not None:
        given = answer.strip() if answer and item.match["strip"] else answer
        if "answer" in item.match:
            return Verdict(given == str(item.match["answer"]))
        return Verdict(given is not None and re.search(item.match["regex"], given) is not None)
    await shell.log_out()  # the example's own shell takes its place, so both count the same processes
    arguments = [str(answer)]  # each script is given the answer, and what those before it printed
    for step in item.check:
        script = step or item.example
        assert script
        if script.language == "checker":
            given, expected = (CHECKERS[script.code](text) for text in [*arguments, ""][:2])
            if expected is None:
                return Verdict(False, f"The reference solution prints {arguments[-1].strip()[:60]!r}.")
            if answer is None or given != expected:
                return Verdict(False)
            arguments.append("")
            continue
        result = await shell.run(script.command(*arguments))
        if step is None and result.status == 1 and result.output.strip():
            result = replace(result, status=0)  # `grep -c` ends so when it prints 0
        lacks_program = result.status == _NOT_FOUND and (step is None or script.language == "python")
        if result.status != 0 and (step is None or lacks_program):
            ending = f"goes over the {result.limit} limit" if result.limit else f"exits with {result.status}"
            return Verdict(False, f"The {'check' if step else 'reference solution'} {ending}.", lacks_program)
        if result.status != 0:
            return Verdict(False)
        arguments.append(result.output)
    return Verdict(True)
