"""Learning from a reward alone. Rivals get at least as many scored outputs as we do.

Runs take a fixed number of steps, so they need no quiet machine. Rivals' rates are searched on
the first seed. Memory is measured as for served models.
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
from torch_subucb.integrations.trl import ForwardGRPOTrainer

from .common import best_options, print_table, remembered
from .peaks import in_new_process, peak_since, resident, start_counting
from .tasks import HUB, Classes, Continuation

SEEDS = (0, 1)
CLASSES, CLASS_STEPS, CLASS_SAMPLES = Classes("MiniLM", "TREC", "default"), 80, 8
TEXT, TEXT_STEPS = Continuation("distilgpt2", "TREC", "linear", held_out=128), 20
PROMPTS, SAMPLES, TOKENS = 4, 4, 8  # a step's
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
            lambda found, rows: labels[rows] == torch.tensor(found),
            samples=3 if method.endswith("3 samples") else CLASS_SAMPLES,
        )

    for batch in CLASSES.batches(
        seed, CLASS_STEPS * (CLASS_SAMPLES // 2 if method == "MeZO" else 1)
    ):
        optimizer.step(closure(**batch))
    return CLASSES.validate(model)["accuracy"]


def in_format(completions: list[str], **_: Any) -> list[float]:
    """The answer must hold a number, and end a sentence."""
    return [fmean(bool(re.search(x, text)) for x in (r"\d", r"\w\.")) for text in completions]


class Writing:
    """A model that answers TREC's questions."""

    def __init__(self, base: str, seed: int) -> None:
        self.model, self.seed = TEXT.load(base, seed), seed
        self.tokenizer = hf.AutoTokenizer.from_pretrained(HUB[TEXT.model], padding_side="left")
        self.tokenizer.pad_token = self.tokenizer.eos_token
        prompts = [f"Q: {row['text']}\nA:" for row in TEXT.rows]
        self.held_out, self.prompts = prompts[: TEXT.held_out], prompts[TEXT.held_out :]
        self.options = {"max_new_tokens": TOKENS, "use_cache": True}

    def _inputs(self, prompts: list[str]) -> Any:
        return self.tokenizer(prompts, padding=True, return_tensors="pt")

    def reward(self, prompts: list[str]) -> float:
        inputs = self._inputs(prompts)
        written = self.model.generate(**inputs, **self.options, do_sample=True, top_k=0)
        return fmean(
            in_format(self.tokenizer.batch_decode(written[:, inputs.input_ids.shape[1] :]))
        )

    def train(self, method: str, options: Options, steps: int) -> None:
        if "GRPO" in method:
            return self._by_trainer(method, options, steps)
        optimizer = (MeZO if method == "MeZO" else SubspaceUCB)(self.model.parameters(), **options)
        for step in range(steps // 2 if method == "MeZO" else steps):
            prompts = self.prompts[(self.seed * steps + step) * PROMPTS :][:PROMPTS]
            if method == "generation":
                self.reward(prompts * SAMPLES)
            elif method == "MeZO":
                optimizer.step(partial(lambda own: 1 - self.reward(own), prompts * SAMPLES))
            else:
                own: Any = {"samples": SAMPLES, "tokenizer": self.tokenizer, **self.options}
                inputs = self._inputs(prompts)
                optimizer.step(reinforce(self.model, inputs, lambda x, _: in_format(x), **own))

    def _by_trainer(self, method: str, options: Options, steps: int) -> None:
        with tempfile.TemporaryDirectory() as folder:
            args = trl.GRPOConfig(
                folder,
                max_steps=steps,
                per_device_train_batch_size=PROMPTS * SAMPLES,
                num_generations=SAMPLES,
                max_completion_length=TOKENS,
                learning_rate=options.get("lr", 1.0),
                lr_scheduler_type="linear" if options else "constant",
                seed=self.seed,
                disable_dropout=True,
                gradient_checkpointing=False,
                bf16=False,
                use_cpu=True,
                save_strategy="no",
                report_to=[],
                disable_tqdm=True,
            )
            kind = trl.GRPOTrainer if options else ForwardGRPOTrainer
            data = datasets.Dataset.from_dict({"prompt": self.prompts})
            trainer = kind(self.model, in_format, args, data, processing_class=self.tokenizer)
            trainer.remove_callback(hf.PrinterCallback)
            trainer.train()
        self.model.eval()


def write(method: str, base: str, options: Options, seed: int) -> float:
    """The mean reward of samples for held-out prompts."""
    own = Writing(base, seed)
    own.train(method, options, 0 if method == "generation" else TEXT_STEPS)
    torch.manual_seed(seed)
    return fmean(own.reward(own.held_out[n::4]) for n in range(4))


def peak(method: str, base: str, options: Options) -> int:
    torch.set_num_threads(1)
    start_counting()
    Writing(base, 0).train(method, options, 2)  # loads the code
    empty, own = start_counting(), Writing(base, 0)
    resident(own.model)
    with peak_since(empty) as found:
        own.train(method, options, 8)
    return found[0]


def searched(run: Any, case: list[str], first: Options) -> tuple[str, Options, list[float]]:
    def result(options: Options, seed: int) -> float:
        return remembered("rewards", (*case, options, seed), partial(run, *case, options, seed))

    best = best_options(first, lambda options: -result(options, 0))
    name = case[0] + "".join(f", {key} {value:g}" for key, value in best.items())
    return name, best, [result(best, seed) for seed in SEEDS]


def classes_table() -> None:
    methods = {
        "cross-entropy": {},
        "reinforce": {},
        "reinforce, 3 samples": {},
        "MeZO": {"lr": 1e-2, "eps": 3e-2},
    }
    found = [searched(classify, [method], first) for method, first in methods.items()]
    rows = [[name, *map("{:.1%}".format, [*own, fmean(own)])] for name, _, own in found]
    print_table(["signal", *(f"seed {seed}" for seed in SEEDS), "mean accuracy"], rows)


def text_table() -> None:
    methods: list[tuple[str, str, Options]] = [
        ("generation", "float", {}),
        ("ForwardGRPOTrainer", "float", {}),
        ("reinforce", "float", {}),
        ("GRPOTrainer", "float", {"lr": 3e-3}),
        ("ForwardGRPOTrainer", "int8", {}),
        ("MeZO", "float", {"lr": 3e-3, "eps": 1e-2}),
    ]
    rows = []
    for method, base, first in methods:
        name, options, rewards = searched(write, [method, base], first)
        cases = [(method, base, options), ("generation", base, {})]
        own, alone = (remembered("rewards", x, partial(in_new_process, peak, *x)) for x in cases)
        memory = f"{own / 2**20:.0f}", f"{own / alone:.2f}"
        rows.append([name, base, *map("{:.2f}".format, [*rewards, fmean(rewards)]), *memory])
    seeds = (f"seed {seed}" for seed in SEEDS)
    print_table(["method", "base", *seeds, "mean reward", "MiB", "over generation"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    tables = {"classes": classes_table, "text": text_table}
    parser.add_argument("tables", nargs="*", default=list(tables), help=", ".join(tables))
    torch.set_num_threads(1)
    for table in parser.parse_args().tables:
        tables[table]()
