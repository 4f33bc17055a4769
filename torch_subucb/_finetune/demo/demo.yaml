# Route customer messages to billing, delivery, account or fault.
# The 160 messages beside this file are model-written and model-labelled.
version: 1
model:
  name: sentence-transformers/all-MiniLM-L6-v2
  quantize: int4
  targets: [query, value]
data:
  name: package:torch_subucb/_finetune/demo
train:
  steps: 100
