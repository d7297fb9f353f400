"""An agent that types ALFWorld's walkthroughs, and a stand-in for TextWorld that knows only those."""

from pathlib import Path

from tests.support import read_jsonl, write_jsonl
from tests.support.tool_agents import call

_TEXTWORLD = """
import json
from pathlib import Path
from types import SimpleNamespace as EnvInfos

class start:
    def __init__(self, file, infos, wrappers):
        lines = (Path(file).parents[4] / "walkthroughs.jsonl").read_text().splitlines()
        self.game = next(row for row in map(json.loads, lines) if file.endswith(row["game"]))
        self.steps = self.game["steps"]

    def state(self, feedback, won=False):
        commands = [step["command"] for step in self.steps[:1]] + ["look"]
        return EnvInfos(feedback=feedback, admissible_commands=commands, won=won)

    def reset(self):
        print("noise")
        return self.state(self.game["intro"])

    def step(self, command):
        if command == "crash":
            raise MemoryError("the planner is full")
        if command != self.steps[0]["command"]:
            return self.state("Nothing happens."), 0, False
        step = self.steps.pop(0)
        return self.state(step["observation"], step["won"]), int(step["won"]), step["won"]
"""


def write_stand_in(folder):
    """The real one is GPL, and compiles for minutes. `make bench ARGS=alfworld` plays on that."""
    modules = {
        "textworld.py": _TEXTWORLD,
        "fast_downward.py": "",
        "alfworld/agents/environment/alfred_tw_env.py": "AlfredDemangler = None",
    }
    for name, source in modules.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(source)


def walkthroughs(folder):
    return read_jsonl(Path(folder, "walkthroughs.jsonl"))


def list_of(rows, path):
    """A list of these games, in AgentBench's form."""
    return write_jsonl(path, [{"games": [row["game"] for row in rows]}])


def walker(row):
    """Types the row's commands, in text or as calls."""

    def answer(body):
        messages = body["messages"]
        start = max(at for at, each in enumerate(messages) if "Here is your task" in (each["content"] or ""))
        command = row["steps"][sum(each["role"] == "assistant" for each in messages[start:])]["command"]
        return [call("take_action", action=command)] if body.get("tools") else f"ACTION: {command}"

    return answer
