# MeZO's few-shot protocol on TREC. data/k-shot holds LM-BFF's splits, one for each seed.
version: 2
output: runs/k-shot-trec
model: {name: FacebookAI/roberta-large}
data:
  train: data/k-shot/trec/16-{seed}/train.csv
  validation: data/k-shot/trec/16-{seed}/dev.csv
  test: data/k-shot/trec/test.csv
  test_size: 1000
  columns: [label, text]
task:
  prompt: " <mask>: {text}"  # The space gives the label words a leading one, as in MeZO.
  label_words: {0: Description, 1: Entity, 2: Expression, 3: Human, 4: Location, 5: Number}
train: {epochs: 20, batch_size: 16, evaluations: 10, best_by: accuracy}
compare:
  seeds: [13, 21, 42, 87, 100]
  search_seeds: 1
  methods:
    subspace-ucb:
    head: {name: subspace-ucb, reverse: head}
    all: {name: subspace-ucb, reverse: all}
    adamw: {lr: [3e-4, 1e-3, 3e-3], train.schedule: linear}
