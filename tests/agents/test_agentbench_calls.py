"""The function-calling forms of dbbench and os_interaction."""

import pytest

from hbench.agents.database.calling import near_values
from tests.support import read_jsonl, shared, write_jsonl
from tests.support.agents import database_calls
from tests.support.tool_agents import CallingServer, call, in_order

TABLE = {"table_name": "t", "table_info": {"columns": [{"name": "n"}], "rows": [["1,200"], ["5"]]}}
READ = {"description": "The first n?", "type": ["other"], "table": TABLE, "label": ["1200.0"]}
COUNT = {
    "description": "How many lines has /srv/log?",
    "create": {"init": "seq 7 > /srv/log"},
    "evaluation": {"check": [None, {"file": "integer-match.py"}], "example": "wc -l < /srv/log"},
}
CHORE = {"description": "Make /srv/done.", "evaluation": {"check": "test -e /srv/done"}}


@pytest.fixture
def play(hbench, serve):
    def played(dataset, item, *replies, settings=()):
        server = serve(in_order(*replies), kind=CallingServer)
        path = write_jsonl("items.jsonl", [item])
        result = hbench(*server.arguments, f"dataset={dataset}", f"dataset.path={path}", *settings)
        result.details, result.bodies = result.predictions[0]["details"], server.bodies
        result.said = [
            each["content"] for each in result.details["history"][2:] if each["role"] != "assistant"
        ]
        return result

    return played


def test_the_standard_writes_pass_with_their_own_statements(hbench, serve):
    path = shared("data/agentbench/dbbench/standard.jsonl")
    server = serve(database_calls(path), kind=CallingServer)
    chosen = "dataset.subsets=[INSERT,UPDATE]", "dataset.limit=8"

    result = hbench(*server.arguments, "dataset=dbbench_fc", f"dataset.path={path}", *chosen)

    assert (result.headline["correct"], result.headline["n"]) == (16, 16)


def test_a_write_that_was_not_made_or_not_committed_is_wrong(play):
    rows = read_jsonl(shared("data/agentbench/dbbench/standard.jsonl"))
    row = next(row for row in rows if row["type"] == ["INSERT"])

    idle = play("dbbench_fc", row, [call("commit_final_answer", answers=[])])
    silent = play("dbbench_fc", row, [call("execute_sql", query=row["label"][0])], "Done.")

    assert (idle.scores[0]["outcome"], idle.details["status"]) == ("wrong", "completed")
    assert (silent.scores[0]["outcome"], silent.details["status"]) == ("wrong", "task limit reached")
    assert len(silent.bodies) == 15


def test_every_statement_of_a_reply_runs_and_text_gets_a_reminder(play):
    statements = [call("execute_sql", query="SELEC"), call("execute_sql", query="SELECT n FROM t LIMIT 1")]

    result = play("dbbench_fc", READ, "1200", statements, [call("commit_final_answer", answers=[1200])])

    assert "no tool call" in result.said[0] and "syntax error" in result.said[1]
    assert result.said[2] == "[('1,200',)]"
    assert (result.details["episode"]["refused_calls"], result.headline["correct"]) == (1, 1)
    offered = [tool["function"]["name"] for tool in result.bodies[0]["tools"]]
    assert offered == ["execute_sql", "commit_final_answer"]


def test_a_statement_that_outlasts_its_episode_is_stopped(play):
    endless = "WITH RECURSIVE c(x) AS (SELECT 1 UNION ALL SELECT x FROM c) SELECT count(*) FROM c"
    settings = "inferencer.tool_timeout_s=0.3", "dataset.statement_timeout_s=600", "max_failed=1"

    result = play("dbbench_fc", READ, [call("execute_sql", query=endless)], settings=settings)

    assert result.scores[0]["outcome"] == "failed"
    assert "close() failed" not in result.stderr


@pytest.mark.parametrize(
    ("given", "gold", "same"),
    [
        (["1,174"], ["1174.0"], True),
        (["3.334"], ["3.33"], True),
        (["3.35"], ["3.33"], False),
        (["12%"], ["12"], True),
        ([None], ["0"], True),
        ([], ["0"], False),
        ([2, "1"], ["1.0", "2"], True),
        ([1, 1], ["1"], False),
        (["b", "'a'", "a"], ["a", "b"], True),
        (["A"], ["a"], False),
    ],
)
def test_answers_are_compared_as_in_agentbench_fc(given, gold, same):
    assert near_values(given, gold) is same


@pytest.mark.slow
@pytest.mark.parametrize(("answer", "correct"), [(7, 1), ("8", 0)])
def test_only_the_first_shell_call_of_a_reply_runs(play, bubblewrap, answer, correct):
    first = [call("bash_action", script="wc -l /srv/log"), call("bash_action", script="echo >> /srv/log")]

    result = play("os_interaction_fc", COUNT, first, [call("answer_action", answer=answer)])

    assert result.said[:2] == ["The output of the OS:\n\n7 /srv/log\n", "This call was not run."]
    assert result.headline["correct"] == correct


@pytest.mark.slow
@pytest.mark.parametrize(("script", "correct"), [("touch /srv/done", 1), ("true", 0)])
def test_a_chore_is_judged_by_the_system_it_leaves(play, bubblewrap, script, correct):
    result = play("os_interaction_fc", CHORE, [call("bash_action", script=script)], [call("finish_action")])

    assert result.headline["correct"] == correct


def test_without_a_sandbox_no_request_is_sent(hbench, serve, no_bubblewrap):
    server = serve(kind=CallingServer)

    result = hbench(*server.arguments, "dataset=os_interaction_fc", status=2)

    assert "sandbox=container" in result.stderr and not server.bodies
