"""The knowledge graph, on Oxigraph with an invented graph."""

import json
import re
import threading
from base64 import b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs

import pytest
from pyoxigraph import QueryResultsFormat, RdfFormat, Store

from tests.support import shared
from tests.support.docs import page_commands, write_page_files
from tests.support.tool_agents import CallingServer, call, in_order

GRAPH = """@prefix : <http://rdf.freebase.com/ns/> .
:m.ada :wrote :m.b1, :m.b2, :m.b3, :m.b4 ; :name "Ada"@en .
:m.press :printed :m.b2, :m.b3, :m.b4, :m.b5 .
:m.b1 :pages 900 ; :by :m.ada . :m.b2 :pages 80 ; :by :m.ada, :m.bo ; :title "Two" .
:m.b3 :pages 300 . :m.b4 :pages 300 . :m.b5 :pages 1000 ."""
PRESS = 'Fog, "Mist" (and Sons)'
BOTH = [
    ("get_relations", "Ada"),
    ("get_neighbors", "Ada", "wrote"),
    ("get_relations", PRESS),
    ("get_neighbors", PRESS, "printed"),
    ("intersection", "#0", "#1"),
]
RANKED = [*BOTH, ("get_attributes", "#2")]
ARGUMENTS = {"get_neighbors": ("variable", "relation"), "intersection": ("variable1", "variable2")}


@pytest.fixture
def endpoint():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            query = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())["query"][0]
            server.answers_left -= 1
            server.login = self.headers["Authorization"]
            self.send_response(200 if server.answers_left >= 0 else 503)
            self.end_headers()
            self.wfile.write(server.store.query(query).serialize(format=QueryResultsFormat.JSON))

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.store, server.answers_left = Store(), 10_000
        server.store.load(GRAPH, format=RdfFormat.TURTLE)
        server.setting = f"dataset.url=http://127.0.0.1:{server.server_port}/sparql"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def in_text(name, *arguments):
    return f"Thought: next.\nAction: {name}({', '.join(arguments)})"


def as_call(name, *arguments):
    return [call(name, **dict(zip(ARGUMENTS.get(name, ("variable", "attribute")), arguments, strict=False)))]


@pytest.fixture
def play(hbench, serve, endpoint):
    def played(actions, final, gold, *settings, form=in_text, status=0):
        answers = [{"answer_argument": each} for each in gold]
        question = {"question": "Which?", "entities": {"Ada ": " m.ada", PRESS: "m.press"}, "answer": answers}
        Path("questions.json").write_text(json.dumps([question]))
        server = serve(
            in_order(*(form(*each) for each in actions), f"**Final Answer:** {final}"), kind=CallingServer
        )
        data = f"dataset=knowledge_graph{'_fc' * (form is as_call)}", "dataset.path=questions.json"
        result = hbench(*server.arguments, *data, endpoint.setting, *settings, status=status)
        sent = server.bodies[-1]["messages"][3::2] if server.bodies else []
        result.seen, result.bodies = (
            [each["content"].removeprefix("Observation: ") for each in sent],
            server.bodies,
        )
        return result

    return played


@pytest.mark.parametrize("form", [in_text, as_call])
@pytest.mark.parametrize(
    ("actions", "final", "gold", "f1"),
    [
        (BOTH, "#2", ["m.b2", "m.b3", "m.b4"], 100),
        (BOTH, "#0", ["m.b1"], 40),
        ([*BOTH, ("count", "#2")], "#3", ["3"], 100),
        ([*RANKED, ("argmax", "#2", "pages")], "#3", ["m.b3", "m.b4"], 100),
        ([*RANKED, ("argmax", "#2", "pages"), ("count", "#3")], "#4", ["2"], 100),
        (
            [*RANKED, ("argmin", "#2", "pages"), ("get_relations", "#3"), ("get_neighbors", "#3", "by")],
            "#4",
            ["m.bo"],
            100,
        ),
    ],
)
def test_variables_become_the_right_sets(play, form, actions, final, gold, f1):
    result = play(actions, final, gold, form=form)

    assert (result.headline["metric"], result.headline["value"]) == ("f1", f1)
    assert result.seen[0] == "[wrote]" and result.seen[5:6] in (
        [],
        ["[pages]"],
        ["variable #3, which is a number"],
    )


def test_mistakes_are_told_and_reach_no_query(play, endpoint):
    actions = [
        ("get_neighbors", "Ada", "wrote"),
        ("get_relations", "m.x> ?p ?o } #"),
        ("count", "Ada"),
        ("drop", "#0"),
    ]

    result = play([*actions, ("argmax", "#0")], "#7", ["m.b1"])

    assert [each[:6] for each in result.seen] == ["Error:"] * 5
    assert result.scores[0]["outcome"] == "unparsed" and endpoint.answers_left == 9999


def test_a_query_cannot_be_doubled_without_end(play):
    doubling = [("intersection", f"#{n}", f"#{n}") for n in range(6)]

    assert "too many steps" in play([*BOTH[:2], *doubling], "#0", ["m.b1"]).seen[-1]


def test_an_ontology_gives_types_and_chooses_what_is_listed(play):
    Path("ontology").mkdir()
    Path("ontology/vocab.json").write_text('{"relations": ["wrote", "printed"], "attributes": ["title"]}')
    Path("ontology/fb_roles").write_text("person wrote book\npress printed edition\n")

    result = play(
        [*BOTH, ("get_relations", "#0"), ("get_attributes", "#0")],
        "#0",
        ["m.b1"],
        "dataset.ontology=ontology",
    )

    assert result.seen[1] == "variable #0, which are instances of book"
    assert result.seen[4:] == ["Error: #0 and #1 are of different types.", "[]", "[title]"]


def test_a_password_reaches_the_endpoint_and_no_file(play, endpoint, monkeypatch):
    monkeypatch.setenv("GRAPH", endpoint.setting.partition("=")[2].replace("//", "//ada:open-sesame@"))

    result = play(BOTH[:2], "#0", ["m.b1"], "dataset.url=${oc.env:GRAPH}")

    assert endpoint.login == f"Basic {b64encode(b'ada:open-sesame').decode()}"
    assert not any(
        b"open-sesame" in file.read_bytes() for file in result.run_dir.rglob("*.*") if file.is_file()
    )


def test_the_manuals_question_is_answered(hbench, serve, endpoint):
    endpoint.store.load(
        "<urn:library:ada> <urn:library:wrote> <urn:library:book1> .", format=RdfFormat.TURTLE
    )
    write_page_files("knowledge-graph.md")
    (command,) = page_commands("knowledge-graph.md")
    server = serve(in_order(*(in_text(*each) for each in BOTH[:2]), "Final Answer: #0"), kind=CallingServer)

    assert hbench(*command, *server.arguments, endpoint.setting).headline["value"] == 100


def test_an_endpoint_that_fails_halfway_fails_the_episode(play, endpoint):
    endpoint.answers_left = 2

    result = play(BOTH, "#2", ["m.b2"], status=None)

    assert result.scores[0]["outcome"] == "failed" and "HTTP 503" in result.predictions[0]["error"]


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("dataset.url=null", "dataset.url is no address"),
        ("dataset.url=file:questions.json", "dataset.url is no address"),
        ("dataset.namespace=urn:other:", "none of the questions' entities"),
        ("dataset.ontology=.", "lacks vocab.json"),
    ],
)
def test_a_wrong_graph_is_refused_before_any_request(play, setting, cause):
    result = play([], "#0", ["m.b1"], setting, status=2)

    assert cause in result.stderr and not result.bodies


def test_agentbenchs_own_actions_reach_their_answers_on_a_graph_made_for_them(hbench, serve, endpoint):
    folder = shared("data/agentbench_more/knowledgegraph")
    row = json.loads((folder / "dev.json").read_text())[0]
    author, position = (re.search(r",(.*)\)", row["actions"][place])[1] for place in (1, 3))
    facts = (
        f":m.09rl290 :{author} :m.p . :m.p :{position} :m.05ch8k4, :m.x . :m.0j50kb6 :{position} :m.05ch8k4 ."
    )
    endpoint.store.load(f"{GRAPH} {facts}", format=RdfFormat.TURTLE)
    server = serve(
        in_order(*(f"Action: {each}" for each in row["actions"]), "Final Answer: #3"), kind=CallingServer
    )

    result = hbench(
        *server.arguments,
        "dataset=knowledge_graph",
        f"dataset.path={folder}",
        "dataset.limit=1",
        endpoint.setting,
    )

    assert result.headline["value"] == 100
