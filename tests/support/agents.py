"""Scripted agents that play each item's reference solution, and a MariaDB server of their own."""

import ast
import json
import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from hbench.agents.shell.items import Item, read_items
from tests.support import free_port, read_jsonl, wait_until
from tests.support.tool_agents import call


def operation(statement):
    return f"I will run this.\nAction: Operation\n```sql\n{statement}\n```"


def final_answer(values):
    return f"That is all.\nAction: Answer\nFinal Answer: {json.dumps(values)}"


def bash(commands):
    return f"Think: I will run this.\n\nAct: bash\n\n```bash\n{commands}\n```"


def in_turn(*replies, opening):
    """An agent that gives these replies in order, after `opening` messages of the task's."""
    return lambda body: replies[min((len(body["messages"]) - opening) // 2, len(replies) - 1)]


def _statements(path):
    return {
        f"{row['description']}\n{row['add_description']}".strip(): (
            row["sql"]["query"] if "sql" in row else row["label"][0]
        )
        for row in read_jsonl(path)
    }


def _cells(shown):
    try:
        return [str(cell) for row in ast.literal_eval(shown) for cell in row]
    except (SyntaxError, ValueError):  # an error, or too many rows
        return []


def database_reference(path):
    """Runs the item's own SQL, and answers with what comes back."""
    statements = _statements(path)

    def answer(body):
        question, *later = (message["content"] for message in body["messages"][2:])
        return final_answer(_cells(later[-1])) if later else operation(statements[question])

    return answer


def database_calls(path):
    """`database_reference`, in tool calls."""
    statements = _statements(path)

    def answer(body):
        question, *later = (message["content"] for message in body["messages"][1:])
        if later:
            return [call("commit_final_answer", answers=_cells(later[-1]))]
        return [call("execute_sql", query=statements[question])]

    return answer


def _examples(path):
    items = [item for item in read_items(Path(path)).values() if isinstance(item, Item)]
    return {item.question: item.example.code for item in items if item.example}


def shell_calls(path):
    """`shell_reference`, in tool calls."""
    examples = _examples(path)

    def answer(body):
        question, *later = (message["content"] for message in body["messages"][1:])
        if question in examples and not later:
            return [call("bash_action", script=examples[question])]
        lines = later[-1].partition("\n\n")[2].strip().splitlines() if later else []
        return [call("answer_action", answer=lines[-1]) if lines else call("finish_action")]

    return answer


def shell_reference(path):
    """Runs the item's example, and answers with its last line of output."""
    examples = _examples(path)

    def answer(body):
        question, *later = (message["content"] for message in body["messages"][4:])
        example = examples.get(question.partition("My problem is:\n\n")[2])
        if example and not later:
            return bash(example)
        lines = later[-1].partition("\n\n")[2].strip().splitlines() if later else []
        return f"Think: done.\n\nAct: answer({lines[-1]})" if lines else "Think: done.\n\nAct: finish"

    return answer


def mariadb_program(name="mariadbd"):
    return shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")


@contextmanager
def mariadb():
    """Yields the server's process, with `url` and `connect()` for its root user."""
    import pymysql

    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        options = ["--no-defaults", f"--datadir={folder}/data", *(["--user=root"] * (os.getuid() == 0))]
        options += ["--innodb-log-file-size=8M", "--innodb-flush-log-at-trx-commit=0", "--skip-name-resolve"]
        options += [
            "--skip-innodb-file-per-table",
            "--skip-sync-frm",
        ]  # tables are made without waiting for the disk
        install = [
            mariadb_program("mariadb-install-db"),
            *options,
            "--auth-root-authentication-method=normal",
        ]
        subprocess.run([*install, "--skip-test-db"], check=True, capture_output=True)
        address = ["--bind-address=127.0.0.1", f"--port={port}", f"--socket={folder}/socket"]
        server = subprocess.Popen(
            [mariadb_program(), *options, *address], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        server.url = f"mysql://root@127.0.0.1:{port}"
        server.connect = lambda: pymysql.connect(host="127.0.0.1", port=port, user="root", autocommit=True)

        def ready():
            assert server.poll() is None, "MariaDB did not start"
            try:
                server.connect().close()
            except pymysql.OperationalError:
                return False
            return True

        try:
            wait_until(ready)
            yield server
        finally:
            server.kill()
            server.wait()
