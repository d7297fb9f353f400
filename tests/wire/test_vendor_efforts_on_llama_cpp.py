"""An effort reaches a real llama-server's chat template alike through each of its APIs."""

import asyncio

from hbench.models import Anthropic, LlamaCpp, OpenAIResponses
from hbench.records import Request
from tests.support.engines import llama_server

TEMPLATE = """\
{% if not enable_thinking %}Do not think at all. {% else %}<think></think>{% endif %}\
{% if reasoning_effort is defined %}Think with an effort that is {{ reasoning_effort }}. {% endif %}\
{% for message in messages %}{{ message.content }}{% endfor %}"""


def test_each_effort_gives_one_prompt_on_every_api(tmp_path):
    (template := tmp_path / "template.jinja").write_text(TEMPLATE)

    def prompt_tokens(kind, effort):
        (model := kind(url=url, api_key_env=None, reasoning_effort=effort)).check()
        return asyncio.run(model.generate(Request(id="1", prompt="Hi", max_out_len=1))).input_tokens

    with llama_server("Q4_0", "--chat-template-file", template, "--reasoning", "on", window=512) as url:
        chat, messages, responses = (
            [prompt_tokens(kind, effort) for effort in (None, "none", "low")]
            for kind in (LlamaCpp, Anthropic, OpenAIResponses)
        )

    assert chat == messages == responses and len(set(chat)) == 3
