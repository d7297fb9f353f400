from pathlib import Path

TASK = """
from hbench.agents import Task, TaskSampleExecutionResult

class SaysYes(Task):
    def get_indices(self): return list(range(20))
    async def start_sample(self, index, session):
        output = await session.action({"role": "user", "content": str(index)})
        return TaskSampleExecutionResult(result={"won": output.content == "yes"})
    def calculate_overall(self, results): return {"acc": sum(r.result["won"] for r in results) / 20}
"""


def test_completed_episodes_do_not_pass_the_accuracy_gate(hbench, serve):
    Path("says_yes.py").write_text(TASK)
    task = "dataset=agent_task", "dataset.task._target_=says_yes.SaysYes"
    hbench(*serve(lambda body: "yes").arguments, *task, "run_dir=good")
    hbench(*serve(lambda body: "no").arguments, *task, "run_dir=bad")

    assert "evaluator.score_key" in hbench("compare", "good", "bad", "--max-drop", "1", status=3).stderr

    for run in ("good", "bad"):
        hbench("mode=eval", f"run_dir={run}", "evaluator.score_key=won")
    assert "dropped 100.00 points" in hbench("compare", "good", "bad", "--max-drop", "1", status=3).stderr
