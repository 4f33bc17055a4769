"""What a model's chat template lacks is added to it, and saved with the model."""

from __future__ import annotations

from typing import Any

from jinja2 import TemplateError

from ..errors import note

_PLAIN = (
    "{% for m in messages %}{{ m.role }}:\n{{ m.content }}"
    "{{ eos_token or '' if m.role == 'assistant' else '' }}{{ '\n' }}{% endfor %}"
    "{% if add_generation_prompt %}{{ 'assistant:\n' }}{% endif %}"
)
# It goes before a template, and turns tools, calls and results into the text of ordinary turns.
_TOOLS = r"""
{%- set all = namespace(turns=[], tools='', text='') -%}
{%- if tools -%}
  {%- set all.tools = '<tools>\n' + tools | map('tojson') | join('\n') + '\n</tools>' -%}
  {%- if messages[0].role != 'system' -%}
    {%- set all.turns = [{'role': 'system', 'content': all.tools}] -%}
  {%- endif -%}
{%- endif -%}
{%- for m in messages -%}
  {%- set all.text = m.content or '' -%}
  {%- if loop.first and tools and m.role == 'system' -%}
    {%- set all.text = all.text + '\n' + all.tools -%}
  {%- endif -%}
  {%- for call in m.tool_calls or [] -%}
    {%- set own = {'name': call.function.name, 'arguments': call.function.arguments} | tojson -%}
    {%- set all.text = all.text + ('\n' if all.text else '') + '<tool_call>' + own -%}
    {%- set all.text = all.text + '</tool_call>' -%}
  {%- endfor -%}
  {%- if m.role == 'tool' -%}
    {%- set all.text = '<tool_response>' + all.text + '</tool_response>' -%}
  {%- endif -%}
  {%- set role = 'user' if m.role == 'tool' else m.role -%}
  {%- set rest = m.items() | rejectattr(0, 'eq', 'tool_calls') -%}
  {%- set all.turns = all.turns + [dict(rest, role=role, content=all.text)] -%}
{%- endfor -%}
{%- set messages = all.turns -%}
{%- set tools = none -%}
"""
_CALL = {"name": "call_1", "arguments": {"a": "argument_1"}}
_TOOL = {"name": "tool_1", "description": "", "parameters": {"type": "object", "properties": {}}}
CALLING = {
    "role": "assistant",
    "content": "",
    "tool_calls": [{"id": "123456789", "type": "function", "function": _CALL}],
}
RESULT = {"role": "tool", "tool_call_id": "123456789", "name": "call_1", "content": "result_1"}


def require_template(tokenizer: Any, *, starts: bool) -> None:
    """If the tokenizer `starts` each text with a token, so does the plain template."""
    if not tokenizer.chat_template:
        tokenizer.chat_template = "{{ bos_token }}" * starts + _PLAIN
        note("The model has no chat template, so it gets a plain one, which is saved with it.")


def require_tools(tokenizer: Any) -> None:
    tools = [{"type": "function", "function": _TOOL}]
    probe = [{"role": "user", "content": "?"}, CALLING, RESULT]
    try:
        text = tokenizer.apply_chat_template(probe, tools=tools, tokenize=False)
    except (TemplateError, TypeError):
        text = ""
    if not all(word in text for word in ("tool_1", "argument_1", "result_1")):
        tokenizer.chat_template = _TOOLS + tokenizer.get_chat_template()
        note(
            "The model's chat template leaves tools out, so they go between <tools>, <tool_call> "
            "and <tool_response> tags. The template that does so is saved with it."
        )
