# SmolLM2-135M learns to answer for a made-up library.
# The conversations in library-chat.jsonl are model-written.
version: 1
model:
  name: HuggingFaceTB/SmolLM2-135M-Instruct
data:
  name: configs/library-chat.jsonl
task:
  kind: chat
train:
  epochs: 5
  batch_size: 4
  evaluations: 2
