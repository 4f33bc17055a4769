"""Teach a model in 8 bits to answer with a number. The kernels that sample are those that train."""

import torch
from peft import LoraConfig
from transformers import AutoModelForCausalLM, AutoTokenizer

from torch_subucb import SubspaceUCB, add_lora, linear_targets, quantize, reinforce

NAME = "distilbert/distilgpt2"
THINGS = ["doors", "books", "stars", "rivers", "trains", "apples", "bridges", "songs"]

torch.manual_seed(0)
tokenizer = AutoTokenizer.from_pretrained(NAME, padding_side="left", pad_token="<|endoftext|>")
model = quantize(AutoModelForCausalLM.from_pretrained(NAME), bits=8)
model = add_lora(model, LoraConfig(target_modules=linear_targets(model))).eval()


def has_number(answers: list[str], examples: list[int]) -> list[bool]:
    return [any(map(str.isdigit, answer)) for answer in answers]


optimizer, rewards = SubspaceUCB(model.parameters()), []
for step in range(16):
    prompts = [f"Q: How many {thing} are there?\nA:" for thing in THINGS[step % 4 :: 4]]
    inputs = tokenizer(prompts, padding=True, return_tensors="pt")
    closure = reinforce(model, inputs, has_number, tokenizer=tokenizer, max_new_tokens=4)
    optimizer.step(closure)
    rewards.append(closure.rewards.mean().item())
print(f"answers with a number {rewards[0]:.0%} -> {sum(rewards[-4:]) / 4:.0%}")
