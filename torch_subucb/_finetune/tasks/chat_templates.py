"""What a model's chat template lacks is added to it, and saved with the model.

llama.cpp must be able to run these. Its Jinja has no `dict(...)`, and few filters work in `map`.
"""

from __future__ import annotations

from typing import Any

from ..errors import BadRow, note
from .chat_requests import ASKED, CALLING, RESULT, TOOL, ChatTemplate

_PLAIN = (
    "{% for m in messages %}{{ m.role }}:\n{{ m.content }}"
    "{{ eos_token or '' if m.role == 'assistant' else '' }}{{ '\n' }}{% endfor %}"
    "{% if add_generation_prompt %}{{ 'assistant:\n' }}{% endif %}"
)
# It goes before a template, and turns tools, calls and results into the text of ordinary turns.
_TOOLS = r"""
{%- set all = namespace(turns=[], role='', text='', joins=false) -%}
{%- set given = messages -%}
{%- if tools and messages[0].role != 'system' -%}
  {%- set given = [{'role': 'system', 'content': ''}] + messages -%}
{%- endif -%}
{%- for m in given -%}
  {%- set all.role = 'user' if m.role == 'tool' else m.role -%}
  {%- set all.text = all.text ~ ('\n' if all.joins else '') -%}
  {%- if m.role == 'tool' -%}
    {%- set all.text = all.text ~ '<tool_response>' ~ m.content ~ '</tool_response>' -%}
  {%- else -%}
    {%- set all.text = all.text ~ (m.content or '') -%}
  {%- endif -%}
  {%- if loop.first and tools -%}
    {%- set all.text = all.text ~ ('\n' if all.text else '') ~ '<tools>\n' -%}
    {%- for tool in tools -%}
      {%- set all.text = all.text ~ (tool | tojson) ~ '\n' -%}
    {%- endfor -%}
    {%- set all.text = all.text ~ '</tools>' -%}
  {%- endif -%}
  {%- for call in m.tool_calls or [] -%}
    {%- set own = {'name': call.function.name, 'arguments': call.function.arguments} | tojson -%}
    {%- set all.text = all.text ~ ('\n' if all.text else '') ~ '<tool_call>' ~ own -%}
    {%- set all.text = all.text ~ '</tool_call>' -%}
  {%- endfor -%}
  {%- set next = '' if loop.last else given[loop.index].role -%}
  {%- set all.joins = m.role == 'tool' and next in ['tool', 'user'] -%}
  {%- set all.joins = all.joins or (loop.first and m.role == 'system' and next and FOLDS) -%}
  {%- if not all.joins -%}
    {%- set turn = {'role': all.role, 'content': CONTENT, 'reasoning_content': m.reasoning_content}
        if m.reasoning_content else {'role': all.role, 'content': CONTENT} -%}
    {%- set all.turns = all.turns + [turn] -%}
    {%- set all.text = '' -%}
  {%- endif -%}
{%- endfor -%}
{%- set messages = all.turns -%}
{%- set tools = none -%}
"""
_ADDED = (
    "The model's chat template leaves tools out, so they go between <tools>, <tool_call> "
    "and <tool_response> tags. The template that does so is saved with it."
)


def require_template(tokenizer: Any, *, starts: bool) -> None:
    """If the tokenizer `starts` each text with a token, so does the plain template."""
    if not tokenizer.chat_template:
        tokenizer.chat_template = "{{ bos_token }}" + _PLAIN if starts else _PLAIN
        note("The model has no chat template, so it gets a plain one, which is saved with it.")


def require_tools(tokenizer: Any, template: ChatTemplate) -> None:
    """Give the tokenizer a template that shows tools, unless `template` does."""
    try:
        text = template.render([*template.lead, ASKED, CALLING, RESULT], {"tools": [TOOL]})
    except BadRow:
        text = ""
    if not all(word in text for word in ("tool_1", "argument_1", "result_1")):
        content = "all.text" if template.takes_text else "[{'type': 'text', 'text': all.text}]"
        preamble = _TOOLS.replace("FOLDS", "false" if template.takes_system else "true")
        tokenizer.chat_template = preamble.replace("CONTENT", content) + template.source
        note(_ADDED)
