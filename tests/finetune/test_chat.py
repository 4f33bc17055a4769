"""The loss covers what a served model must write, on the real templates that TRL ships."""

import re
from importlib.util import find_spec
from pathlib import Path

import pytest
import transformers as hf
from tokenizers import processors

from tests.finetune.conftest import CHAT, byte_tokenizer
from tests.helpers import language_model
from torch_subucb._finetune.config import load_config
from torch_subucb._finetune.data.records import Row
from torch_subucb._finetune.errors import UsageError
from torch_subucb._finetune.tasks.chat import Chat
from torch_subucb._finetune.tasks.generation import Completion, Generation

pytestmark = pytest.mark.filterwarnings("ignore:The .*chat template")
FOLDER = Path(find_spec("trl").origin).parent / "chat_templates"
NAMES = [path.stem.removesuffix("_training") for path in sorted(FOLDER.glob("*_training.jinja"))]
MODEL = language_model("llama", max_position_embeddings=10**6)


def said(role, text, **more):
    return {"role": role, "content": text, **more}


CALL = {"id": "abcdefghi", "type": "function", "function": {"name": "f", "arguments": {"a": 1}}}
PARAMETERS = {"type": "object", "properties": {"a": {"type": "integer", "description": "x"}}}
TOOL = {"type": "function", "function": {"name": "f", "description": "d", "parameters": PARAMETERS}}
ONE = [said("user", "Q1"), said("assistant", "A1")]
TALKS = {
    "one answer": {"messages": ONE},
    "three answers": {
        "messages": [
            said("system", "S1"),
            *(
                said(role, f"{x}{n}")
                for n in "123"
                for role, x in (("user", "Q"), ("assistant", "A"))
            ),
        ]
    },
    "a tool": {
        "messages": [
            ONE[0],
            said("assistant", "", tool_calls=[CALL]),
            said("tool", "RESULT", tool_call_id="abcdefghi", name="f"),
            ONE[1],
        ],
        "tools": [TOOL],
    },
}


def template(name):
    return (FOLDER / f"{name}.jinja").read_text()


def task_on(text, *settings, kind=Chat, tokenizer=None):
    tokenizer = tokenizer or byte_tokenizer(re.findall(r"<[|｜/]?[\w▁]+[|｜]?>", text))
    tokenizer.chat_template = text
    words = ["model.name=x", "data.name=y", "task.kind=chat", "data.max_length=99999", *settings]
    columns = ["messages", "tools", "text", "completion"]
    return kind(load_config(None, words), MODEL, tokenizer, columns, None)


def trained(task, cells):
    shown = "".join(map(task.show, task.encode(Row(cells, ""))))
    return re.findall("«(.*?)»", shown, re.DOTALL)


def rendered(task, messages, cells, **options):
    if not task._format.template().takes_text:
        messages = [x | {"content": [{"type": "text", "text": x["content"]}]} for x in messages]
    return task.tokenizer.apply_chat_template(messages, tools=cells.get("tools"), **options)


def trl_s(task, name, messages, cells):
    """What TRL's template marks in the last of the messages."""
    options = {"chat_template": template(f"{name}_training"), "return_assistant_tokens_mask": True}
    found = rendered(task, messages, cells, return_dict=True, **options)
    marked = [x for x, own in zip(found.input_ids, found.assistant_masks, strict=True) if own]
    return task.decode(marked)


# Where we differ from TRL on purpose, besides closing reasoning: the templates, TRL's text, ours.
ON_PURPOSE = {
    # The model's own template ends the last answer with end-of-text.
    "olmo3_instruct.*": ("A1<|im_end|>", "A1<end>"),
    # Nothing is written after the first stop token.
    "phi3.*": ("A1<|end|>\n<end>", "A1<|end|>"),
    "phi4_mini.*": ("A1<|end|><end>", "A1<|end|>"),
}


@pytest.mark.parametrize("name", NAMES)
def test_an_answer_is_what_trl_marks_up_to_its_stop_token(name):
    task = task_on(template(name))
    (ours,), theirs = trained(task, TALKS["one answer"]), trl_s(task, name, ONE, {})
    prompt = rendered(task, ONE[:1], {}, add_generation_prompt=True, tokenize=False)
    if prompt.rstrip().endswith("<think>"):  # the answer must close it, whatever TRL marks
        opening, closing, ours = ours.partition("</think>")
        assert closing and not opening.strip()
        theirs, ours = theirs.rpartition(closing)[2].lstrip(), ours.lstrip()
    expected = next((x for key, x in ON_PURPOSE.items() if re.fullmatch(key, name)), None)
    assert (theirs.rstrip(), ours) == (expected or (ours, ours))


@pytest.mark.parametrize(
    ("name", "closing"),
    [
        ("deepseekv3", "\n</think>\n\n"),
        ("olmo3_think", "</think>"),
        ("qwen3_5_think", "\n</think>\n\n"),
        ("qwen3_thinking_2507", "\n</think>\n\n"),
    ],
)
def test_reasoning_that_the_prompt_opens_is_closed_as_the_template_closes_it(name, closing):
    (ours,) = trained(task_on(template(name)), TALKS["one answer"])
    assert ours.startswith(closing + "A1")


@pytest.mark.parametrize("talk", TALKS)
@pytest.mark.parametrize("name", NAMES)
def test_each_answer_follows_the_prompt_that_it_is_served_and_ends_in_a_stop(name, talk):
    task, cells = task_on(template(name)), TALKS[talk]
    examples, messages, found = task.encode(Row(cells, "")), cells["messages"], []
    for example in examples:
        marks = [False] * (len(example.ids) - len(example.targets))
        marks += [x >= 0 for x in example.targets]
        for run in re.finditer(b"\x01+", bytes(marks)):
            found.append(example.ids[: run.start()])
            assert example.ids[run.end() - 1] in task.stops()
    places = [n for n, x in enumerate(messages) if x["role"] == "assistant"]
    asked = (Row(cells | {"messages": messages[:n]}, "") for n in places)
    assert found == [task.encode_prompt(row, 99999) for row in asked]
    if talk == "one answer":  # llama-server judges the rest, in tests/gguf_files/test_prompts.py
        options = {"add_generation_prompt": True, "return_dict": False}
        assert found == [rendered(task, messages[:1], cells, **options)]
    text = "".join(trained(task, cells))
    assert "A1" in text
    assert not re.search(r"[QS]\d|RESULT", text)


@pytest.mark.parametrize("name", [x for x in NAMES if "tool_calls" in template(x)])
def test_a_call_is_what_trl_marks(name):
    task, cells = task_on(template(name)), TALKS["a tool"]
    ours = trained(task, cells)[0]
    if task.tokenizer.chat_template == template(name):  # else the tools got tags of our own
        theirs = trl_s(task, name, cells["messages"][:2], cells)
        theirs = theirs.replace("<|im_end|>", "<end>") if name.startswith("olmo3") else theirs
        assert theirs.split("</think>")[-1].strip() == ours.split("</think>")[-1].strip()
    assert "1" in ours


@pytest.mark.parametrize("inline", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_reasoning_is_trained_on_or_said_to_be_left_out(name, inline, recwarn):
    answer = said("assistant", "A1", reasoning_content="WHY")
    answer = said("assistant", "<think>\nWHY\n</think>\n\nA1") if inline else answer
    (text,) = trained(task_on(template(name)), {"messages": [ONE[0], answer]})
    assert ("WHY" in text) != any(
        "removes the answers' reasoning" in str(x.message) for x in recwarn
    )
    assert "A1" in text


def test_reasoning_that_the_prompt_opens_is_put_back():
    answer = said("assistant", "<think>\nWHY\n</think>\n\nA1")
    found = trained(task_on(template("deepseek_r1_distill")), {"messages": [ONE[0], answer]})
    assert found == ["WHY\n</think>\n\nA1<｜end▁of▁sentence｜>"]


@pytest.mark.parametrize(
    ("name", "length"), [("llama3_1", 99999), ("glm4moe", 99999), ("qwen3", 300)]
)
def test_the_work_is_linear_in_the_turns(name, length, monkeypatch):
    task, sizes = task_on(template(name), f"data.max_length={length}"), []
    apply = task.tokenizer.apply_chat_template

    def counted(*arguments, **options):
        sizes[-1] += len(text := apply(*arguments, **options))
        return text

    monkeypatch.setattr(task.tokenizer, "apply_chat_template", counted)
    for count in (20, 200):
        sizes.append(0)
        task.encode(Row({"messages": ONE * count}, ""))
    assert sizes[1] < 12 * sizes[0]


def test_a_long_prompt_loses_its_middle_in_training_and_predicting():
    task = task_on(CHAT, "data.max_length=60")
    row = Row({"messages": [said("user", "a" * 99 + "z"), ONE[1]]}, "")
    (example,) = task.encode(row)
    assert re.fullmatch("<open>user\na+z<shut>\n<open>assistant\n«A1<shut>»", task.show(example))
    assert (len(example.ids), example.dropped) == (60, 62)
    assert task.encode_prompt(row, 57) == example.ids[:57]


def test_a_user_s_turn_can_have_a_weight():
    talk = [said("user", "Q1", train=True), ONE[1], said("user", "Q2", train=True), ONE[1]]
    found = trained(task_on(CHAT), {"messages": talk})
    assert found == ["Q1<shut>", "A1<shut>", "Q2<shut>", "A1<shut>"]


@pytest.mark.parametrize("kind", [Generation, Completion, Chat])
@pytest.mark.parametrize("text", ["hi", "<open>hi"])
def test_a_text_has_one_start_token(kind, text):
    core = byte_tokenizer().backend_tokenizer
    core.post_processor = processors.TemplateProcessing("<open> $A", special_tokens=[("<open>", 1)])
    tokenizer = hf.PreTrainedTokenizerFast(tokenizer_object=core, bos_token="<open>")
    task = task_on(None, kind=kind, tokenizer=tokenizer)
    (example,) = task.encode(Row({"text": text, "completion": "ho"}, ""))
    assert example.ids[0] == 1 != example.ids[1]


@pytest.mark.parametrize("text", ["{% if %}", "{{ 1 / 0 }}", "{{ messages | length }}"])
def test_a_broken_template_gets_one_line(text):
    with pytest.raises(UsageError, match=r"^The model's chat template is broken: [^\n]+$"):
        task_on(text)


def test_a_template_s_date_is_the_run_s():
    task = task_on("{{ strftime_now('%d %b %Y') }}" + CHAT, "task.date=2020-02-29")
    (example,) = task.encode(Row(TALKS["one answer"], ""))
    assert task.show(example).startswith("29 Feb 2020<open>")


@pytest.mark.parametrize("odd", ["\ue000", "\uf8ff\0", "{{ 1 }}", "\U0010ffff"])
def test_no_character_changes_what_is_trained(odd):
    talk = [said("user", f"Q{odd}1"), said("assistant", f"A{odd}1")] * 2
    assert trained(task_on(CHAT), {"messages": talk}) == [f"A{odd}1<shut>"] * 2
