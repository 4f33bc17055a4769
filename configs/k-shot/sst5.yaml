# MeZO's few-shot protocol on SST-5. data/k-shot holds LM-BFF's splits, one for each seed.
version: 2
output: runs/k-shot-sst5
model: {name: FacebookAI/roberta-large}
data:
  train: data/k-shot/sst-5/16-{seed}/train.csv
  validation: data/k-shot/sst-5/16-{seed}/dev.csv
  test: data/k-shot/sst-5/test.csv
  test_size: 1000
  columns: [label, text]
task:
  prompt: "{text} It was<mask>."
  label_words: {0: terrible, 1: bad, 2: okay, 3: good, 4: great}
train: {epochs: 20, batch_size: 16, evaluations: 10, best_by: accuracy}
compare:
  seeds: [13, 21, 42, 87, 100]
  search_seeds: 1
  methods:
    subspace-ucb:
    head: {name: subspace-ucb, reverse: head}
    all: {name: subspace-ucb, reverse: all}
    adamw: {lr: [3e-4, 1e-3, 3e-3], train.schedule: linear}
