"""Learning from a reward alone. Rivals get at least as many scored outputs as we do.

Runs take a fixed number of steps, so they need no quiet machine. Rivals' rates are searched on
the first seed. No default was chosen on SmolLM2's task. Memory is measured as for served models.
"""

from __future__ import annotations

import argparse
import re
import tempfile
from functools import partial
from statistics import fmean
from typing import Any

import datasets
import torch
import transformers as hf
import trl

from torch_subucb import SubspaceUCB, reinforce
from torch_subucb.baselines import MeZO
from torch_subucb.integrations.trl import ForwardGRPOTrainer, _with_positions

from .common import best_options, print_table, remembered
from .methods import final_weights
from .peaks import held_after, in_new_process, peak_since, resident
from .tasks import DEVICE, HUB, Classes, Continuation

SEEDS = range(5)
CLASSES, CLASS_STEPS, CLASS_SAMPLES = Classes("MiniLM", "TREC", "default"), 80, 8
STEPS, PROMPTS, SAMPLES, TOKENS = 20, 2, 8, 8
Options = dict[str, float]


def classify(method: str, options: Options, seed: int) -> float:
    """Validation accuracy. MeZO scores each example twice a step, so it takes more steps."""
    model = CLASSES.load("float", seed)
    optimizer = (MeZO if method == "MeZO" else SubspaceUCB)(model.parameters(), **options)

    def closure(labels: torch.Tensor, **inputs: Any) -> Any:
        if method == "cross-entropy":
            return lambda: model(**inputs, labels=labels).loss
        if method == "MeZO":
            return lambda: (model(**inputs).logits.argmax(1) != labels).float().mean()
        return reinforce(
            model,
            inputs,
            lambda found, rows: labels[rows] == labels.new_tensor(found),
            samples=3 if method.endswith("3 samples") else CLASS_SAMPLES,
        )

    for batch in CLASSES.batches(
        seed, CLASS_STEPS * (CLASS_SAMPLES // 2 if method == "MeZO" else 1)
    ):
        optimizer.step(closure(**batch))
    with final_weights(optimizer.step):
        return CLASSES.validate(model)["accuracy"]


def in_format(completions: list[str], **_: Any) -> list[float]:
    """The answer must hold a number, and end a sentence."""
    return [fmean(bool(re.search(x, text)) for x in (r"\d", r"\w\.")) for text in completions]


def on_topic(prompts: list[str], completions: list[str], **_: Any) -> list[float]:
    """The answer must end its line, and repeat a word of five letters or more from the question."""
    return [
        fmean(["\n" in text, any(x in text.lower() for x in re.findall(r"\w{5,}", prompt))])
        for prompt, text in zip(map(str.lower, prompts), completions, strict=True)
    ]


REWARDS = {"distilgpt2": in_format, "SmolLM2": on_topic}
BASES = {"distilgpt2": ["float", "int8"], "SmolLM2": ["float"]}


class Rival(trl.GRPOTrainer):
    """With the right positions for padded prompts, as ours has."""

    def _get_per_token_logps_and_entropies(self, model: Any, *args: Any, **kwargs: Any) -> Any:
        model = partial(_with_positions, model)
        return super()._get_per_token_logps_and_entropies(model, *args, **kwargs)


class Writing:
    """A model that answers TREC's questions."""

    def __init__(self, name: str, base: str, seed: int) -> None:
        task = Continuation(name, "TREC", "linear", held_out=128)
        self.model, self.seed, self.score = task.load(base, seed), seed, REWARDS[name]
        self.tokenizer = hf.AutoTokenizer.from_pretrained(HUB[name], padding_side="left")
        self.tokenizer.pad_token = self.tokenizer.eos_token
        prompts = [f"Q: {row['text']}\nA:" for row in task.rows]
        self.held_out, self.prompts = prompts[: task.held_out], prompts[task.held_out :]
        self.options = {"max_new_tokens": TOKENS, "use_cache": True}

    def _inputs(self, prompts: list[str]) -> Any:
        return self.tokenizer(prompts, padding=True, return_tensors="pt").to(DEVICE)

    def reward(self, prompts: list[str]) -> float:
        inputs = self._inputs(prompts)
        written = self.model.generate(**inputs, **self.options, do_sample=True, top_k=0)
        texts = self.tokenizer.batch_decode(written[:, inputs.input_ids.shape[1] :], True)
        return fmean(self.score(prompts=prompts, completions=texts))

    def _reinforce(self, prompts: list[str]) -> Any:
        def score(texts: list[str], rows: list[int]) -> list[float]:
            return self.score(prompts=[prompts[row] for row in rows], completions=texts)

        options: Any = {"samples": SAMPLES, "tokenizer": self.tokenizer, **self.options}
        return reinforce(self.model, self._inputs(prompts), score, **options)

    def train(self, method: str, options: Options, steps: int) -> None:
        if "GRPO" in method:
            return self._by_trainer(method, options, steps)
        optimizer = SubspaceUCB(self.model.parameters())
        for step in range(steps):
            prompts = self.prompts[(self.seed * steps + step) * PROMPTS :][:PROMPTS]
            if method == "generation":
                self.reward(prompts * SAMPLES)
            else:
                optimizer.step(self._reinforce(prompts))
        optimizer.use_average()

    def _by_trainer(self, method: str, options: Options, steps: int) -> None:
        with tempfile.TemporaryDirectory() as folder:
            args = trl.GRPOConfig(
                folder,
                max_steps=steps,
                per_device_train_batch_size=PROMPTS * SAMPLES,
                num_generations=SAMPLES,
                max_completion_length=TOKENS,
                learning_rate=options.get("lr", trl.GRPOConfig.learning_rate),
                seed=self.seed,
                disable_dropout=True,
                gradient_checkpointing=False,
                bf16=False,
                use_cpu=DEVICE.type == "cpu",
                save_strategy="no",
                report_to=[],
                disable_tqdm=True,
            )
            kind = Rival if options else ForwardGRPOTrainer
            data = datasets.Dataset.from_dict({"prompt": self.prompts})
            trainer = kind(self.model, self.score, args, data, processing_class=self.tokenizer)
            trainer.remove_callback(hf.PrinterCallback)
            trainer.train()
        self.model.eval()


def write(method: str, name: str, base: str, options: Options, seed: int) -> float:
    """The mean reward of samples for held-out prompts."""
    writing = Writing(name, base, seed)
    writing.train(method, options, 0 if method == "generation" else STEPS)
    torch.manual_seed(seed)
    return fmean(writing.reward(writing.held_out[n::4]) for n in range(4))


def peak(method: str, name: str, base: str, options: Options) -> int:
    torch.set_num_threads(1)
    empty = held_after(lambda: Writing(name, base, 0).train(method, options, 1))
    writing = Writing(name, base, 0)
    resident(writing.model)
    with peak_since(empty) as found:
        writing.train(method, options, 4)
    return found[0]


def results(run: Any, case: list[str], options: Options, seeds: range = SEEDS) -> list[float]:
    calls = ((*case, options, seed) for seed in seeds)
    return [remembered("rewards", call, partial(run, *call)) for call in calls]


def searched(run: Any, case: list[str], first: Options) -> Options:
    return best_options(first, lambda options: -results(run, case, options, SEEDS[:1])[0])


def title(method: str, options: Options) -> str:
    return method + "".join(f", {key} {value:g}" for key, value in options.items())


def classes_table() -> None:
    methods = {
        "cross-entropy": {},
        "reinforce": {},
        "reinforce, 3 samples": {},
        "MeZO": {"lr": 1e-2, "eps": 3e-2},
    }
    rows = []
    for method, first in methods.items():
        options = searched(classify, [method], first)
        found = results(classify, [method], options, SEEDS[:2])
        rows.append([title(method, options), *map("{:.1%}".format, [*found, fmean(found)])])
    print_table(["signal", "seed 0", "seed 1", "mean accuracy"], rows)


def text_table(name: str) -> None:
    """A gain is over the base's own start. AdamW's is in float."""
    rate, rows, gain = searched(write, ["GRPOTrainer", name, "float"], {"lr": 3e-3}), [], 1.0
    for base in BASES[name]:
        start = fmean(results(write, ["generation", name, base], {}, SEEDS[:2]))
        rows.append(["untrained", base, *[""] * len(SEEDS), f"{start:.2f}", "", "1"])
        methods = ["GRPOTrainer"] * (base == "float") + ["ForwardGRPOTrainer", "reinforce"]
        for method, options in ((x, rate if x == "GRPOTrainer" else {}) for x in methods):
            found = results(write, [method, name, base], options)
            gain = fmean(found) - start if options else gain
            cases = [(method, name, base, options), ("generation", name, base, {})]
            most, least = (
                remembered("rewards", x, partial(in_new_process, peak, *x)) for x in cases
            )
            figures = [
                *map("{:.2f}".format, [*found, fmean(found)]),
                f"{(fmean(found) - start) / gain:.0%}",
            ]
            rows.append([title(method, options), base, *figures, f"{most / least:.2f}"])
    seeds = (f"seed {seed}" for seed in SEEDS)
    print_table([name, "base", *seeds, "mean", "of AdamW's gain", "memory over generation"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    tables = {"classes": classes_table} | {name: partial(text_table, name) for name in REWARDS}
    parser.add_argument("tables", nargs="*", default=list(tables), help=", ".join(tables))
    torch.set_num_threads(1)
    for table in parser.parse_args().tables:
        tables[table]()
