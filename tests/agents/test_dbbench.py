import json
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest

from hbench.agents.database import task
from hbench.agents.database.engine import DatabaseTable, SQLite
from hbench.agents.database.mysql import MySQL, Server
from hbench.agents.database.task import same_values, table_hash, values_of
from tests.support import free_port, need, read_jsonl, shared, write_jsonl
from tests.support.agents import (
    database_reference,
    final_answer,
    in_turn,
    mariadb,
    mariadb_program,
    operation,
)

BUNDLED = Path(task.__file__).with_name("bundled.jsonl")
TABLE = DatabaseTable("odd `name` 50%", ("a", "b c"), (("1", "Montréal"), ("2", None)))
NAME = "`odd ``name`` 50%`"
FIRST_READ = "dataset=dbbench", "dataset.subsets=SELECT", "dataset.limit=1"


@pytest.fixture(scope="module")
def server():
    need(mariadb_program(), "mariadb-server")
    with mariadb() as running:
        yield running


@pytest.fixture(params=["sqlite", "mariadb"])
def database(request):
    if request.param == "sqlite":
        opened = SQLite(30)
    else:
        opened = MySQL(Server(request.getfixturevalue("server").url, None, False), 30)
    with closing(opened):
        opened.open(TABLE)
        yield opened


def standard():
    return shared("data/agentbench/dbbench/standard.jsonl")


def leftovers(server):
    with closing(server.connect()) as connection, connection.cursor() as cursor:
        cursor.execute(
            "SELECT schema_name FROM information_schema.schemata WHERE schema_name LIKE 'hbench%' "
            "UNION ALL SELECT user FROM mysql.user WHERE user LIKE 'hbench%'"
        )
        return list(cursor.fetchall())


def test_the_reference_statements_solve_the_standard_writes(hbench, serve):
    server = serve(database_reference(standard()))

    result = hbench(*server.arguments, "dataset=dbbench", f"dataset.path={shared('data/agentbench')}")

    solved = Counter(score["subset"] for score in result.scores if score["outcome"] == "correct")
    assert solved["INSERT"] + solved["UPDATE"] >= 196
    assert solved["SELECT"] >= 30
    custom = json.loads(next(result.run_dir.glob("scores/*/*/overall.json")).read_text())["custom"]
    assert custom["overall_cat_accuracy"] == pytest.approx(solved.total() / 300)
    assert result.headline["metric"] == "overall_cat_accuracy"
    assert result.headline["ci95"][0] < result.headline["value"] == pytest.approx(solved.total() / 3)
    assert "SQLite 3." in result.stdout


def test_doing_nothing_scores_nothing(hbench, serve):
    result = hbench(
        *serve(lambda body: final_answer([])).arguments, "dataset=dbbench", f"dataset.path={standard()}"
    )
    assert (result.headline["value"], result.headline["wrong"]) == (0, 300)


def test_the_headline_is_the_mean_of_the_categories(hbench, serve):
    reference = database_reference(BUNDLED)
    server = serve(
        lambda body: final_answer([]) if "Which" in body["messages"][2]["content"] else reference(body)
    )

    result = hbench(*server.arguments, "dataset=dbbench")

    assert (result.headline["value"], result.headline["correct"], result.headline["n"]) == (75, 5, 8)
    assert "model-written" in result.stdout


@pytest.mark.parametrize(
    ("replies", "status", "outcome"),
    [
        (["**Action:** Answer\n**Final Answer:** ['Old Light']"], "completed", "correct"),
        (["Final Answer: Old Light"], "completed", "correct"),
        (['Action: Answer\nFinal Answer: [\n  "Old Light"\n]'], "completed", "correct"),
        (["Final Answer: [__import__('pathlib').Path('ran').touch() or 'Old Light']"], "completed", "wrong"),
        ([operation("DROP TABLE Ferries"), final_answer(["North Quay"])], "completed", "wrong"),
        (["It is Old Light."], "agent validation failed", "unparsed"),
        (["Action: Operation\nSELECT 1"], "agent validation failed", "unparsed"),
        ([operation("SELECT 1")], "task limit reached", "wrong"),
    ],
)
def test_how_an_episode_ends(hbench, serve, replies, status, outcome):
    server = serve(in_turn(*replies, opening=3))

    result = hbench(*server.arguments, *FIRST_READ)

    assert (result.predictions[0]["details"]["status"], result.scores[0]["outcome"]) == (status, outcome)
    assert len(server.bodies) == (16 if status == "task limit reached" else len(replies))
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("answer", "gold", "same"),
    [
        ('["3"]', ["3.0"], True),
        ("3", ["3.0"], True),
        ("[true]", ["1"], False),
        ('["nan"]', ["nan"], True),
        ('["b", "a"]', ["a", "b"], True),
        ("[1, 2]", ["2", "1"], True),
        ('["a"]', ["a", "b"], False),
        ('["A"]', ["a"], False),
        ('"ab"', ["a", "b"], False),
        ("[" * 5000, ["a"], False),
        ("[[1]]", ["1"], False),
    ],
)
def test_reads_compare_as_numbers_or_sets(answer, gold, same):
    assert same_values(values_of(answer), gold) is same


def test_the_model_sees_rows_and_errors(database):
    assert database.execute(f"SELECT a FROM {NAME} WHERE `b c` LIKE 'mont%'") == "[('1',)]"
    assert database.execute(f"SELECT a FROM {NAME} WHERE `b c` = 'MONTREAL'") == "[('1',)]"
    assert "absent" in database.execute("SELECT * FROM absent")
    assert not database.execute(f"DELETE FROM {NAME}; SELECT 1").startswith("[")
    assert not database.execute("SELECT '\0\ud800' FROM absent").startswith("[")
    many = database.execute(f"SELECT * FROM {', '.join(f'{NAME} t{n}' for n in range(8))}")
    assert (len(many), many[-11:]) == (811, "[TRUNCATED]")
    assert table_hash(database.rows(TABLE)) == table_hash(TABLE.rows)


def test_a_slow_statement_is_stopped_and_the_episode_goes_on(database, monkeypatch):
    tables = [f"t{number}" for number in range(34)]
    joined = ", ".join(f"{NAME} {table}" for table in tables)
    slow = f"SELECT MAX({'.a + '.join(tables)}.a) FROM {joined}"

    with monkeypatch.context() as hurried:
        hurried.setattr(database, "_timeout_s", 0.3)
        assert database.execute(slow) == "The statement was stopped after 0.3 s."
    assert database.execute(f"DROP TABLE {NAME}") == "[]"
    assert database.rows(TABLE) is None


def test_statements_reach_no_file(database, tmp_path):
    (mine := tmp_path / "mine.txt").write_text("private")
    made = tmp_path / "made"

    for statement in (
        f"ATTACH '{made}' AS other",
        f"VACUUM INTO '{made}'",
        f"PRAGMA temp_store_directory = '{tmp_path}'",
        f"SELECT 1 INTO OUTFILE '{made}'",
        f"LOAD DATA LOCAL INFILE '{mine}' INTO TABLE {NAME}",
    ):
        assert not database.execute(statement).startswith("["), statement
    assert "private" not in database.execute(f"SELECT LOAD_FILE('{mine}')")
    assert not made.exists()


def test_mariadb_plays_the_tasks_and_is_left_clean(hbench, serve, server):
    with closing(server.connect()) as connection:
        connection.cursor().execute("CREATE DATABASE hbench_0123456789abcdef")  # as a killed run leaves it
    arguments = "dataset=dbbench", f"dataset.url={server.url}", "run_dir=run"
    model = serve(database_reference(BUNDLED))

    result = hbench(*model.arguments, *arguments)

    assert result.headline["value"] == 100
    assert "The database engine is MariaDB 1" in result.stdout
    assert "MySQL database" in model.bodies[0]["messages"][0]["content"]
    assert leftovers(server) == []
    assert (
        hbench("mode=eval", "run_dir=run", f"dataset.url=mysql://127.0.0.1:{free_port()}").headline["value"]
        == 100
    )


def test_an_episode_sees_no_other_and_is_not_swept_away(server):
    address = Server(server.url, None, False)
    with closing(MySQL(address, 10)) as first, closing(MySQL(address, 10)) as second:
        first.open(TABLE)
        second.open(TABLE)

        address.prepare()

        assert first.execute("SHOW DATABASES").count("hbench") == 1
        assert second.execute(f"SELECT COUNT(*) FROM {NAME}") == "[(2,)]"


def test_an_account_that_cannot_confine_the_model_is_refused(hbench, serve, server, monkeypatch):
    with closing(server.connect()) as connection:
        connection.cursor().execute(
            r"GRANT ALL ON `hbench\_%`.* TO plain@'127.0.0.1' IDENTIFIED BY 'open-sesame'"
        )
    monkeypatch.setenv("DB_PASSWORD", "open-sesame")
    url = server.url.replace("root", "plain")
    arguments = *serve(database_reference(BUNDLED)).arguments, *FIRST_READ, f"dataset.url={url}"

    assert "Access denied" in hbench(*arguments, status=2).stderr
    assert "CREATE USER" in hbench(*arguments, "dataset.password_env=DB_PASSWORD", status=2).stderr
    result = hbench(*arguments, "dataset.password_env=DB_PASSWORD", "dataset.unsafe_run_as_that_user=true")
    assert result.headline["value"] == 100
    assert "open-sesame" not in (result.run_dir / "run.json").read_text()
    assert leftovers(server) == []


def test_a_server_that_goes_away_is_a_failure_and_no_zero(hbench, serve):
    need(mariadb_program(), "mariadb-server")

    def answer(body):
        doomed.kill()
        doomed.wait()
        return operation("SELECT 1")

    with mariadb() as doomed:
        result = hbench(*serve(answer).arguments, *FIRST_READ, f"dataset.url={doomed.url}", status=1)

    assert (result.headline["value"], result.headline["failed"]) == (None, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"table": {"table_name": "t"}}, "column 'table'"), ({"type": ["UPDATE"]}, "column 'answer_md5'")],
)
def test_a_bad_row_is_named(hbench, serve, change, message):
    write_jsonl("mine.jsonl", [read_jsonl(BUNDLED)[0] | change])
    refused = hbench(*serve().arguments, "dataset=dbbench", "dataset.path=mine.jsonl", status=2)
    assert f"mine.jsonl, line 1, {message}" in refused.stderr


def test_a_bad_address_is_refused(hbench, serve):
    for url, message in [
        ("sqlite.db", "mysql://USER@HOST:PORT"),
        (f"mysql://127.0.0.1:{free_port()}", "Start it"),
    ]:
        assert message in hbench(*serve().arguments, "dataset=dbbench", f"dataset.url={url}", status=2).stderr


def test_a_model_that_drops_its_database_has_not_broken_the_server(server):
    with closing(MySQL(Server(server.url, None, False), 30)) as database:
        database.open(TABLE)
        name = database.execute("SELECT DATABASE()").split("'")[1]

        assert database.execute(f"DROP DATABASE {name}") == "[]"
        assert database.rows(TABLE) is None
