"""WebShop against an invented shop with its site's routes, and Mind2Web on invented pages."""

import json
import os
import pickle
import re
import threading
from ast import literal_eval
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from flask import Flask, redirect, request, url_for
from werkzeug.serving import make_server

from hbench.agents.mind2web.pages import excerpt
from tests.support.server import prompt_of
from tests.support.tool_agents import CallingServer, call, in_order

GOALS = ["red", "navy blue"]


def shop_site():
    site = Flask("shop")

    def page(session, body):
        wish = GOALS[int(session.split("_")[-1])]
        head = "<head><title>Shop</title><script>1</script></head><!-- hidden -->"
        return f'{head}<div id="instruction-text"><h4>Instruction: <br>{wish} socks</h4></div>{body}'

    def button(text, url):
        return f'<form method="post" action="{url}"><button class="btn big"><i></i>{text}</button></form>'

    @site.route("/<session>", methods=["GET", "POST"])
    def index(session):
        if "search_query" in request.form:
            if request.form["search_query"] == "away":
                return redirect(url_for("index", session=session, _external=True, _scheme="https"))
            return redirect(
                url_for("results", session=session, words=request.form["search_query"].split(" "))
            )
        return page(
            session, '<input id="search_input">' + button("Search", url_for("index", session=session))
        )

    @site.route("/search_results/<session>/<words>")
    def results(session, words):
        link = f'<a class="product-link" href="{url_for("item", session=session, options={})}">B0SOCK</a>'
        return page(session, button("&lt; Back", url_for("index", session=session)) + link)

    @site.route("/item_page/<session>/<options>")
    def item(session, options):
        urls = {colour: url_for("item", session=session, options={"colour": colour}) for colour in GOALS}
        radios = "".join(
            f'<input type="radio" value="{each}" data-url="{url}">' for each, url in urls.items()
        )
        return page(session, radios + button("Buy Now", url_for("done", session=session, options=options)))

    @site.route("/done/<session>/<options>", methods=["POST"])
    def done(session, options):
        right = literal_eval(options).get("colour") == GOALS[int(session.split("_")[-1])]
        return f'<pre>7</pre><h3 id="reward">Score<pre>{1.0 if right else 0.5}</pre></h3><pre>0</pre>'

    return site


@pytest.fixture
def shop(hbench, serve):
    site = make_server("127.0.0.1", 0, shop_site(), threaded=True)
    threading.Thread(target=site.serve_forever, args=[0.01], daemon=True).start()

    def played(replies, *settings, dataset="webshop", status=0):
        server = serve(in_order(*replies), kind=CallingServer)
        data = f"dataset={dataset}", f"dataset.url=http://127.0.0.1:{site.port}", "dataset.goals=2"
        result = hbench(*server.arguments, *data, *settings, status=status)
        result.bodies = server.bodies
        return result

    yield played
    site.shutdown()
    site.server_close()


@pytest.mark.parametrize("dataset", ["webshop", "webshop_fc"])
def test_the_reward_is_the_shops(shop, dataset):
    clicks = ["nothing", "< back", None, "B0SOCK", "navy blue", "buy now"]
    actions = [("click", each) if each else ("search", "1/2 wool socks?") for each in [None, *clicks]]
    replies = [f"Thought: so.\nAction: {verb}[{what}]" for verb, what in actions]
    if dataset == "webshop_fc":
        names = {"click": "value", "search": "keywords"}
        replies = [[call(f"{verb}_action", **{names[verb]: what})] for verb, what in actions]

    result = shop(replies, dataset=dataset)

    assert {score["id"]: score["score"] for score in result.scores} == {"0": 0.5, "1": 1}
    assert [(row["metric"], row["value"]) for row in result.summary["results"][:2]] == [
        ("reward", 75),
        ("success_rate", 50),
    ]
    history = next(each for each in result.predictions if each["id"] == "0")["details"]["history"]
    assert (
        history[3]["content"]
        == history[5]["content"]
        == (
            "Observation:\nInstruction: [SEP] red socks [SEP] < Back [SEP] B0SOCK\n\n"
            "Available Actions:\n{'has_search_bar': False, 'clickables': ['< back', 'b0sock']}"
        )
    )


@pytest.mark.parametrize(
    ("reply", "outcome"),
    [("Action: search[socks]", "wrong"), ("Socks!", "unparsed"), ("Action: search[away]", "failed")],
)
def test_an_episode_without_a_purchase(shop, reply, outcome):
    result = shop([reply], "dataset.limit=1", status=None)

    assert (result.scores[0]["outcome"], result.scores[0]["score"]) == (outcome, 0)
    assert ("leads elsewhere" in str(result.predictions[0].get("error"))) == (outcome == "failed")


@pytest.mark.parametrize(
    ("setting", "cause"), [("dataset.goals=3", "HTTP 500"), ("dataset.url=null", "no address")]
)
def test_a_shop_that_cannot_serve_is_refused_before_any_request(shop, setting, cause):
    result = shop(["Socks!"], setting, status=2)

    assert cause in result.stderr and not result.bodies


FIELDS = "".join(f'<input backend_node_id="{n}" name="field{n}"/>' for n in range(12))
PAGE = f'<html backend_node_id="h"><form backend_node_id="f" title="Trip">{FIELDS}</form></html>'


def write_steps(*right, extra=None):
    """A step for each right element. An element's rank is its number."""
    steps = [
        {
            "action_uid": str(place),
            "cleaned_html": PAGE,
            "operation": {"op": "TYPE", "value": "New York"},
            "pos_candidates": [{"backend_node_id": str(element)}],
            "neg_candidates": [{"backend_node_id": str(n)} for n in range(12) if n != element],
        }
        for place, element in enumerate(right)
    ]
    task = {"annotation_id": "a", "confirmed_task": "Fly.", "action_reprs": ["one", "two", "three"]}
    Path("pages/test_task").mkdir(parents=True)
    Path("pages/test_task/test_task_0.json").write_text(json.dumps([task | {"actions": steps}]))
    ranks = defaultdict(dict, {f"a_{place}": {str(n): n for n in range(12)} for place in range(len(right))})
    scores = {"scores": {"a_0": {"0": extra or np.float32(0.5)}}, "ranks": ranks}
    Path("pages/scores_all_data.pkl").write_bytes(pickle.dumps(scores))
    return "dataset=mind2web", "dataset.path=pages"


@pytest.mark.parametrize(("value", "figures"), [("New York", [25, 25, 75]), ("York", [0, 25, 60])])
def test_winners_meet_again_and_an_unranked_step_counts_as_wrong(hbench, serve, value, figures):
    def prefers_field_3(body):
        letter = re.search(r"(?m)^([B-F])\. .*field3 ", prompt_of(body))
        return f"**Answer:** {letter[1] if letter else 'B'}.\nAction: TYPE\nValue: {value}"

    server = serve(prefers_field_3, kind=CallingServer)

    result = hbench(*server.arguments, *write_steps(3, 4, 5, 11))

    rows = [row for row in result.summary["results"] if not row.get("subset")][:3]
    assert [row["metric"] for row in rows] == ["step_success_rate", "element_accuracy", "action_f1"]
    assert [row["value"] for row in rows] == pytest.approx(figures)
    assert [len(body["messages"]) for body in server.bodies] == [2] * 9
    assert "In 1 of 4 steps" in str(result.summary)
    assert not any(re.search(r"three|id=\d field1[01]", prompt_of(body)) for body in server.bodies)


def test_ranks_are_read_without_running_what_a_pickle_names(hbench, serve):
    class Folder:
        def __reduce__(self):
            return os.mkdir, ("made",)

    result = hbench(*serve().arguments, *write_steps(3, extra=Folder()), status=2)

    assert "not plain data" in result.stderr and not Path("made").exists()


def test_an_excerpt_has_the_candidates_their_ancestors_and_near_siblings():
    link = (
        '<a backend_node_id="a" role="none" title="Go HOME" class="http://x"><text>Back &amp; up</text></a>'
    )
    page = PAGE.replace("</html>", f'<div backend_node_id="d"><p backend_node_id="p">{link}</p></div></html>')

    shown, choices = excerpt(page, ["a", "0"])

    near = "<input id=0 field0 /> <input field1 /> <input field2 /> <input field3 />"
    assert shown == f"<html> <form trip> {near} </form> <a id=1 go home> Back & up </a> </html>"
    assert choices == {"0": "<input id=0 field0 />", "a": "<a id=1 go home> Back & up </a>"}
