"""The Hugging Face Trainer. For two processes, launch it with `torchrun --nproc-per-node 2`."""

from messages import accuracy, collate, load_examples, load_model
from transformers import TrainingArguments

from torch_subucb.integrations.transformers import ForwardTrainer

model = load_model()
args = TrainingArguments(
    "runs/forward-trainer", gradient_accumulation_steps=2, num_train_epochs=4, logging_steps=7
)
ForwardTrainer(model, args, collate, train_dataset=load_examples("train")).train()
print(f"held-out accuracy {accuracy(model):.0%}")
