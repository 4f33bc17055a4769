# MeZO's few-shot protocol on RTE. data/k-shot holds LM-BFF's splits, one for each seed.
version: 2
output: runs/k-shot-rte
model: {name: FacebookAI/roberta-large}
data:
  train: data/k-shot/RTE/16-{seed}/train.tsv
  validation: data/k-shot/RTE/16-{seed}/dev.tsv
  test: data/k-shot/RTE/test.tsv
  test_size: 1000
  quote: none
task:
  prompt: "{sentence1}?<mask>, {sentence2}"
  label_words: {not_entailment: "No", entailment: "Yes"}
train: {epochs: 20, batch_size: 8, evaluations: 10, best_by: accuracy}
compare:
  seeds: [13, 21, 42, 87, 100]
  search_seeds: 1
  methods:
    subspace-ucb:
    head: {name: subspace-ucb, reverse: head}
    all: {name: subspace-ucb, reverse: all}
    adamw: {lr: [3e-4, 1e-3, 3e-3], train.schedule: linear}
