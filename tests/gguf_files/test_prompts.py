"""What a run trains on is, token for token, what llama-server sends for the same request."""

import json
import re
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.gguf_files.common import SOURCE, needs_llama_cpp, serving, write
from torch_subucb import load_gguf
from torch_subucb._finetune.config import load_config
from torch_subucb._finetune.data.records import Row
from torch_subucb._finetune.errors import BadRow
from torch_subucb._finetune.tasks.chat import Chat

pytestmark = [needs_llama_cpp, pytest.mark.filterwarnings("ignore:The .*chat template")]
TRL = Path(find_spec("trl").origin).parent / "chat_templates"
TRLS = (
    "gemma gemma3 gemma4 gptoss llama3 llama3_2 mistral mistral_7b_v0_3 phi3_5 phi4 qwen2_5 qwen3"
)
TRLS += " qwen3_5_think qwen3_6 qwen3_instruct_2507 smollm2 smollm3 smolvlm"
LLAMA_CPPS = """Qwen3-Coder ibm-granite-granite-3.3-2B-Instruct ibm-granite-granite-4.0
    google-gemma-4-31B-it mistralai-Ministral-3-14B-Reasoning-2512
    mistralai-Mistral-Nemo-Instruct-2407 NousResearch-Hermes-3-Llama-3.1-8B-tool_use"""
TEMPLATES = [TRL / f"{name}.jinja" for name in TRLS.split()]
TEMPLATES += [SOURCE / "models" / "templates" / f"{name}.jinja" for name in LLAMA_CPPS.split()]
KEEPS = {"preserve_reasoning": None}  # as in the command that a run prints


def said(role, content, **more):
    return {"role": role, "content": content, **more}


def parts(*texts):
    return [{"type": "text", "text": text} for text in texts]


def call(arguments):
    function = {"name": "find", "arguments": arguments}
    return {"id": "abcdefghi", "type": "function", "function": function}


SCHEMA = {"type": "object", "properties": {"town": {"type": "string", "description": "Where é"}}}
TOOL = {"parameters": SCHEMA, "name": "find", "description": "Look <it> up.", "strict": True}
TOOLS = [{"type": "function", "function": TOOL}]
QUESTION, ANSWER = said("user", " Où? \ue000 {{ x }}\n"), said("assistant", "There.")
THOUGHT = said("assistant", "Here.", reasoning_content="Because.")
RESULT = said("tool", "Far.", tool_call_id="abcdefghi")
REQUESTS = {
    "plain": {"messages": [QUESTION, said("assistant", "Here."), said("user", "And?"), ANSWER]},
    "system": {"messages": [said("system", "Be brief."), QUESTION, ANSWER]},
    "developer": {"messages": [said("developer", "Be brief."), QUESTION, ANSWER]},
    "parts": {"messages": [said("user", parts("One.", "Two.")), ANSWER]},
    "reasoning": {"messages": [QUESTION, THOUGHT, said("user", "And?"), ANSWER]},
    "no thinking": {
        "messages": [QUESTION, ANSWER],
        "chat_template_kwargs": {"enable_thinking": False},
    },
    "tools": {
        "messages": [
            said("system", "Be brief."),
            QUESTION,
            said("assistant", None, tool_calls=[call('{"town": "Köln"}')]),
            RESULT,
            ANSWER,
        ],
        "tools": TOOLS,
    },
}


def chat_on(path, source):
    specials = sorted(set(re.findall(r"<[|｜/]?[\w▁]+[|｜]?>|\[/?[A-Z_]{4,}\]", source)))
    keys = {"tokenizer.chat_template": source, "tokenizer.ggml.add_bos_token": True}
    keys[".context_length"] = 2**15
    model, tokenizer = load_gguf(write(path, "qwen2", keys, blocks=1, specials=specials))
    words = ["model.name=x", "model.quantize=gguf", "data.name=y", "data.max_length=30000"]
    config = load_config(None, [*words, "task.kind=chat"])
    return Chat(config, model, tokenizer, ["messages", "tools", "chat_template_kwargs"], None)


def trained_prompts(task, request):
    """Return the tokens that come before each answer."""
    found = []
    for example in task.encode(Row(request, "")):
        marks = [0] * (len(example.ids) - len(example.targets)) + [x >= 0 for x in example.targets]
        found += [example.ids[: run.start()] for run in re.finditer(b"\x01+", bytes(marks))]
    return found


def served_prompts(post, request):
    """Return None if the server refuses the request."""
    messages, found = request["messages"], []
    for place in (n for n, x in enumerate(messages) if x["role"] == "assistant"):
        reply = post("/apply-template", **request | {"messages": messages[:place]})
        if "error" in reply:
            return None
        found.append(post("/tokenize", content=reply["prompt"], add_special=True)["tokens"])
    return found


def differences(folder, source):
    """Yield each request on which the two differ, with both prompts as text."""
    task = chat_on(base := folder / "base.gguf", source)
    command = ["llama-server", "-m", base, "--chat-template-kwargs", json.dumps(KEEPS)]
    ours = {}
    for name, request in REQUESTS.items():
        try:
            ours[name] = trained_prompts(task, request)
        except BadRow:
            ours[name] = None
    if task.tokenizer.chat_template != load_gguf(base)[1].chat_template:  # it has gained tools
        (folder / "new.jinja").write_text(task.tokenizer.chat_template)
        command += ["--chat-template-file", folder / "new.jinja"]
        ours |= {x: trained_prompts(task, REQUESTS[x]) for x in REQUESTS if ours[x]}
    with serving(*command) as post:
        for name, request in REQUESTS.items():
            if (theirs := served_prompts(post, request)) != ours[name]:
                yield name, *(x and list(map(task.decode, x)) for x in (ours[name], theirs))


@pytest.mark.parametrize("template", TEMPLATES, ids=lambda path: path.stem)
def test_every_answer_follows_the_servers_prompt(template, tmp_path):
    if not template.exists():
        pytest.skip("llama.cpp's source is not there")
    for name, ours, theirs in differences(tmp_path, template.read_text()):
        # Builds differ on this: newer ones leave the joining to a template that can do it.
        assert (name, [x.replace("One.\nTwo.", "One.Two.") for x in ours]) == ("parts", theirs)
