"""Every task learns, resumes and predicts, and stock tools give the same answers from its model."""

import json
import random

import peft
import pytest
import torch
import transformers as hf
from safetensors.torch import load_file
from seqeval.metrics.sequence_labeling import f1_score, get_entities

from tests.finetune.conftest import MOODS
from tests.finetune.test_data import write
from tests.finetune.test_tasks import MOOD_ROWS, answered, chat
from torch_subucb._finetune.tasks.metrics import entities, entity_f1

TEXT = "film great"
WORDS = "task.label_words={negative: bad, positive: good}"


def classes(text, mood):
    return {"text": text, "label": "short" if text.startswith("a ") else mood}


def moods(text, mood):
    return {"text": text, "label": mood}


def tags(text, mood):
    return {"tokens": text.split(), "ner_tags": ["O", f"B-{mood}"]}


def preferred(text, mood):
    return {"prompt": text, "chosen": f" {mood}", "rejected": " not"}


def piped(task, folder, **options):
    return hf.pipeline(task, str(folder), **options)


def classified(folder, found):
    (best,) = piped("text-classification", folder)(TEXT)
    assert (best["label"], best["score"]) == (found["label"], near(found["probability"]))


def scored(folder, found):
    assert piped("text-classification", folder)(TEXT)[0]["score"] == near(found["score"])


def several(folder, found):
    scores = piped("text-classification", folder)(TEXT, top_k=None)
    assert {x["label"]: x["score"] for x in scores} == near(found["probabilities"])


def tagged(folder, found):
    tokens = piped("token-classification", folder, ignore_labels=[])(TEXT)
    assert [token["entity"] for token in tokens] == found["tags"]


def filled(folder, found):
    best, other = piped("fill-mask", folder)(f"{TEXT} was <mask>", targets=["bad", "good"])
    assert best["token_str"] == {"negative": "bad", "positive": "good"}[found["label"]]
    assert best["score"] / (best["score"] + other["score"]) == near(found["probability"])


def continued(folder, found, text=TEXT):
    options = {"do_sample": False, "max_new_tokens": 3, "return_full_text": False}
    written = piped("text-generation", folder)(text, **options)[0]["generated_text"]
    assert written.strip() == found["completion"].strip()


def replied(folder, found):
    continued(folder, found, [{"role": "user", "content": TEXT}])


def rewritten(folder, found):
    tokenizer = hf.AutoTokenizer.from_pretrained(folder)
    model = hf.AutoModelForSeq2SeqLM.from_pretrained(folder)
    ids = model.generate(tokenizer(TEXT, return_tensors="pt").input_ids, max_new_tokens=3)
    assert tokenizer.decode(ids[0, 1:], skip_special_tokens=True) == found["completion"]


def near(value):
    return pytest.approx(value, abs=2e-4)


TASKS = {
    "three classes": ("bert", classes, [], classified),
    "classes by a decoder": ("llama", classes, [], classified),
    "regression": ("bert", lambda x, y: {"text": x, "score": 2.5 * len(y + x)}, [], scored),
    "multi-label": ("bert", lambda x, y: {"text": x, "labels": [y, x[0]]}, [], several),
    "tagging": ("bert", tags, [], tagged),
    "mask": ("masked", moods, [WORDS, "task.prompt={text} was [MASK]"], filled),
    "completion": ("llama", answered, [], continued),
    "chat with no template": ("llama", chat, [], replied),
    "chat": ("bytes", chat, [], replied),
    "encoder-decoder": ("t5", answered, [], rewritten),
    "preference": ("llama", preferred, [], continued),
}


@pytest.fixture
def start(assets, command, tmp_path):
    def run(task, *more, output="out", model=None, make=None):
        name, own, settings, _ = TASKS[task]
        data = write(tmp_path / "rows.jsonl", [(make or own)(*row) for row in MOOD_ROWS])
        names = [f"model.name={model or assets / name}", f"data.name={data}"]
        budget = ["train.steps=8", "train.evaluations=1", f"output={tmp_path / output}"]
        command("finetune", *names, *budget, *settings, *more)
        return json.loads((tmp_path / output / "metrics.json").read_text())

    return run


def test_a_classifier_s_base_holds_the_trained_head(start, tmp_path):
    start("three classes")
    base = hf.AutoModelForSequenceClassification.from_pretrained(tmp_path / "out/model/base")
    trained = peft.load_peft_weights(str(tmp_path / "out/model"), device="cpu")
    assert torch.equal(base.classifier.weight, trained["base_model.model.classifier.weight"])


@pytest.mark.parametrize("task", TASKS)
def test_stock_tools_give_predict_s_answers(task, start, command, tmp_path):
    whole, out = start(task, output="whole"), tmp_path / "out"
    assert whole["validation"][-1]["loss"] < whole["validation"][0]["loss"]
    start(task, "train.steps=4")
    command("finetune", f"output={out}", "--resume", "train.steps=8")
    assert json.loads((out / "metrics.json").read_text())["train_loss"] == whole["train_loss"]

    found = json.loads(command("predict", out, TEXT, "--max-new-tokens", 3))
    TASKS[task][3](out / "model", found)
    command("export", out)
    assert not (out / "merged/adapter_config.json").exists()
    TASKS[task][3](out / "merged", found)
    adapted = peft.AutoPeftModel if task == "mask" else _auto_peft(out / "model")
    model, ids = adapted.from_pretrained(str(out / "model")), torch.tensor([[5, 6, 7]])
    merged = type(model.get_base_model()).from_pretrained(out / "merged")
    inputs = {"input_ids": ids} | ({"decoder_input_ids": ids} if task == "encoder-decoder" else {})
    torch.testing.assert_close(model(**inputs).logits, merged(**inputs).logits, atol=1e-3, rtol=0)
    assert model.config.id2label == merged.config.id2label


def _auto_peft(folder):
    names = {"SEQ_CLS": "SequenceClassification", "TOKEN_CLS": "TokenClassification"}
    names |= {"CAUSAL_LM": "CausalLM", "SEQ_2_SEQ_LM": "Seq2SeqLM"}
    return getattr(
        peft, f"AutoPeftModelFor{names[peft.PeftConfig.from_pretrained(folder).task_type]}"
    )


@pytest.mark.parametrize("task", ["tagging", "mask", "encoder-decoder", "preference"])
def test_on_kernels(task, start, command, tmp_path):
    before, after = start(task, "model.quantize=int8")["validation"]
    assert after["loss"] < before["loss"]
    assert json.loads(command("predict", tmp_path / "out", TEXT, "--max-new-tokens", 3))


@pytest.mark.parametrize("task", ["tagging", "mask", "encoder-decoder", "preference"])
def test_compare(task, assets, command, tmp_path):
    name, make, settings, _ = TASKS[task]
    data = write(tmp_path / "rows.jsonl", [make(*row) for row in MOOD_ROWS])
    names = [f"model.name={assets / name}", f"data.name={data}", f"output={tmp_path}"]
    command("compare", *names, *settings, "train.steps=4", "compare.methods={adamw: {lr: 0.01}}")
    (run,) = json.loads((tmp_path / "compare/results.json").read_text())["methods"]["adamw"]["runs"]
    assert run["validation"][-1]["loss"] < run["validation"][0]["loss"]


@pytest.mark.parametrize("task", ["three classes", "chat with no template", "encoder-decoder"])
def test_a_run_goes_on_from_an_earlier_one(task, start, tmp_path):
    first = start(task, "model.rank=4")
    second = start(task, output="next", model=tmp_path / "out/model")
    assert second["validation"][0]["loss"] == pytest.approx(first["validation"][-1]["loss"])
    old, new = (
        load_file(tmp_path / x / "model/adapter_model.safetensors") for x in ("out", "next")
    )
    assert {k: v.shape for k, v in old.items()} == {k: v.shape for k, v in new.items()}


@pytest.mark.parametrize("saved", ["model", "merged"])
def test_a_head_is_matched_or_reset(start, command, tmp_path, saved):
    def again(output, names):
        def make(text, mood):
            return {"text": text, "label": names[list(MOODS).index(mood)]}

        # The first run's seed would draw the very head that its layers learnt to feed.
        seed = f"train.seed={int(output == 'other')}"
        model = tmp_path / "out" / saved
        found = start("three classes", seed, output=output, model=model, make=make)
        return found["labels"], found["validation"][0]["loss"]

    trained = start("three classes", "train.steps=20", make=moods)["validation"][-1]["loss"]
    command("export", tmp_path / "out")
    assert again("same", ["NEGATIVE", "Positive"]) == (["NEGATIVE", "Positive"], near(trained))
    assert "head is kept" in command.notes
    assert again("other", ["sad", "happy"]) == (["happy", "sad"], pytest.approx(0.7, abs=0.3))
    assert "head is reset" in command.notes


def test_a_head_s_own_order_of_labels_is_kept(start, assets, tmp_path):
    names = {0: "positive", 1: "negative"}
    model = hf.AutoModelForSequenceClassification.from_pretrained(assets / "bert", id2label=names)
    model.save_pretrained(tmp_path / "headed")
    hf.AutoTokenizer.from_pretrained(assets / "bert").save_pretrained(tmp_path / "headed")
    assert start("three classes", model=tmp_path / "headed", make=moods)["labels"] == [
        *names.values()
    ]


def test_label_words_by_an_encoder_decoder(start, tmp_path):
    same_rows = f"data.validation={tmp_path / 'rows.jsonl'}"  # a random model knows no other words
    before, after = start("encoder-decoder", WORDS, same_rows, "train.steps=16", make=moods)[
        "validation"
    ]
    assert before["accuracy"] < after["accuracy"] == 1


@pytest.mark.parametrize("method", [[], ["optimizer.name=adamw", "optimizer.lr=0.01"]])
def test_tagging_finds_entities_in_running_text(start, command, tmp_path, method):
    assert start("tagging", "train.steps=40", *method)["validation"][-1]["f1"] == 1
    found = json.loads(command("predict", tmp_path / "out", TEXT))["entities"]
    assert found == [{"label": "positive", "text": "great", "start": 5, "end": 10}]


@pytest.mark.parametrize(
    "tags", ["O B I", "O B-a I-a B-b I-b", "O B-a I-a E-a S-a B-b I-b E-b S-b"]
)
def test_entities_are_seqeval_s(tags):
    stream = random.Random(0)
    found, truth = ([stream.choices(tags.split(), k=6) for _ in range(300)] for _ in range(2))
    assert list(map(entities, found)) == list(map(get_entities, found))
    assert entity_f1(found, truth) == pytest.approx(f1_score(truth, found))


def test_entities():
    assert entities(["B-a", "M-a", "E-a", "U-a", "U-a"]) == [("a", 0, 2), ("a", 3, 3), ("a", 4, 4)]
    tags = ["I-a", "I-a", "B-a", "I-b", "O", "I-b", "E-b", "S-b", "NOUN"]
    expected = [("a", 0, 1), ("a", 2, 2), ("b", 3, 3), ("b", 5, 6), ("b", 7, 7), ("NOUN", 8, 8)]
    assert entities(tags) == expected
    assert entity_f1([["B-a", "I-a"], ["B-b"]], [["B-a", "O"], ["B-b"]]) == 0.5
