"""Turn what earlier releases stored into today's settings.

Their configs had a number, `rules`, that stood for the defaults of the day. A run's own config and
its checkpoint also record most of what those chose.
"""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from .errors import UsageError, note

Tree = dict[str, Any]  # a config's sections, before they are validated

_LATEST_RULES = 4
_BUDGETS = ("steps", "epochs", "forwards", "seconds")
_FIRST_DEFAULTS: Tree = {  # the first release looked at no columns
    "model": {"targets": "peft"},
    "data": {"max_length": 256},
    "task": {"kind": "classification", "prompt": "{text}", "completion": "{completion}"},
    "train": {"batch_size": 16},
}
_OLD_TOOLS = re.compile(
    r"\n\{%- set all = namespace\(turns=\[\], tools=.*?tools = none -%\}\n", re.S
)


def migrate_config(tree: Tree, *, of_run: bool) -> None:
    """Replace `rules` by settings. The first release's runs did not record theirs."""
    is_old_run = of_run and tree.get("version", 1) == 1
    if (rules := tree.pop("rules", 1 if is_old_run else None)) is None:
        return
    if rules not in range(1, _LATEST_RULES + 1):
        raise UsageError(f"There are no rules={rules}. Remove that setting.")
    names = "model", "data", "task", "train", "optimizer"
    tree.update({name: {} for name in names if tree.get(name) is None})
    if not all(isinstance(tree[name], dict) for name in names):
        return  # validation says which
    if not of_run and rules < _LATEST_RULES:
        note("`rules` is no longer a setting, so a new run gets today's defaults. Remove it.")
    if not any(map(tree["train"].get, _BUDGETS)):
        tree["train"]["steps"] = 300
    if rules <= 3:
        tree["model"].setdefault("text_only", True)
    is_ours = tree["optimizer"].get("name", "subspace-ucb") == "subspace-ucb"
    if rules <= 2 and is_ours and tree["task"].get("objective", "loss") != "loss":
        tree["optimizer"].setdefault("oracle", "finite-difference")
    if rules == 1:
        for name, defaults in _FIRST_DEFAULTS.items():
            tree[name] = defaults | {key: x for key, x in tree[name].items() if x is not None}
        _keep_held_out(tree["data"])


def _keep_held_out(data: Tree) -> None:
    """The first release took no `dev` file for validation, and held out training rows instead."""
    folder = Path(str(data.get("name"))).expanduser()
    files = {x.name.partition(".")[0]: str(x) for x in folder.iterdir()} if folder.is_dir() else {}
    if "train" in files and "validation" not in files and not data.get("validation"):
        data |= {"name": files["train"], "test": data.get("test") or files.get("test")}


def migrate_checkpoint(state: dict[str, Any]) -> None:
    """Give a checkpoint of version 1 the identity that today's would have."""
    if state["version"] > 1:
        return
    identity = state["identity"]
    rules, kind = identity.pop("rules", 1), identity["task.kind"]
    state["rules"] = rules
    if identity["model.adapter"] == "lora" and identity["model.targets"] in (None, "peft"):
        layers = (name.partition(".lora_A")[0] for name in state["weights"] if ".lora_A" in name)
        identity["model.targets"] = sorted({name.rpartition(".")[2] for name in layers})
    if rules <= 2 and identity["task.objective"] != "loss":
        del identity["optimizer"]  # it has gained its `oracle`
    if kind in ("completion", "text", "chat"):
        best = [state["best"]["point"]] if state.get("best") else []
        for point in [*state["validation"], *best]:
            if "accuracy" in point:
                point["token_accuracy"] = point.pop("accuracy")


def without_old_tools(template: str) -> str | None:
    """Return a template less the old preamble for tools, which llama.cpp cannot run, or None."""
    found = _OLD_TOOLS.match(template)
    return template[found.end() :] if found else None
