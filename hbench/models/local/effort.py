"""Turns `model.reasoning_effort` into the switches that a chat template reads."""

from collections.abc import Callable
from typing import Any

from hbench.errors import InputError

_SWITCHES = ("enable_thinking", "thinking")
_LEVELS = ("none", "minimal", "low", "medium", "high", "xhigh", "max")


def effort_arguments(effort: str, name: str, tokenizer: Any) -> dict[str, Any]:
    """The template's arguments for an effort. Templates ignore what they do not know, so each is tried."""

    def render(**arguments: Any) -> str | None:
        question = [{"role": "user", "content": "Why?"}]
        try:
            return str(
                tokenizer.apply_chat_template(
                    question, tokenize=False, add_generation_prompt=True, **arguments
                )
            )
        except Exception:  # a template raises what it likes
            return None

    switches = [key for key in _SWITCHES if render(**{key: True}) != render(**{key: False})]
    on = dict.fromkeys(switches, True)
    levels = _levels(lambda level: render(**on, reasoning_effort=level), str(tokenizer.chat_template))
    if switches and effort == "none":
        return dict.fromkeys(switches, False)
    if effort in levels:
        return on | {"reasoning_effort": effort}
    if levels:
        choices = ", ".join(dict.fromkeys(["none"] * bool(switches) + levels))
        raise InputError(
            f"The chat template of {name} has no reasoning effort '{effort}'. "
            f"Set model.reasoning_effort to one of {choices}."
        )
    if not switches:
        raise InputError(
            f"The chat template of {name} has no switch for reasoning that hbench knows. "
            "Leave model.reasoning_effort unset, and put any switch of its own in model.chat_template_args."
        )
    return on


def _levels(render: Callable[[str], str | None], source: str) -> list[str]:
    """The efforts that a template names, or that it writes into the prompt as they are."""
    prompts = {level: render(level) for level in _LEVELS}
    if len(set(prompts.values())) == 1:
        return []
    # gpt-oss writes any word there, but was trained on these, and cannot be switched off.
    echoed = ("low", "medium", "high") if "unheard-of" in (render("unheard-of") or "") else ()
    named = [level for level in _LEVELS if f'"{level}"' in source or f"'{level}'" in source]
    return [level for level, prompt in prompts.items() if prompt is not None and level in (*named, *echoed)]
