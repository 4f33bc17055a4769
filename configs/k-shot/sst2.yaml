# MeZO's few-shot protocol on SST-2. data/k-shot holds LM-BFF's splits, one for each seed.
version: 2
output: runs/k-shot-sst2
model: {name: FacebookAI/roberta-large}
data:
  train: data/k-shot/SST-2/16-{seed}/train.tsv
  validation: data/k-shot/SST-2/16-{seed}/dev.tsv
  test: data/k-shot/SST-2/test.tsv
  test_size: 1000
  quote: none
task:
  prompt: "{sentence} It was<mask>."
  label_words: {0: terrible, 1: great}
train: {epochs: 20, batch_size: 8, evaluations: 10, best_by: accuracy}
compare:
  seeds: [13, 21, 42, 87, 100]
  search_seeds: 1
  methods:
    subspace-ucb:
    head: {name: subspace-ucb, reverse: head}
    all: {name: subspace-ucb, reverse: all}
    adamw: {lr: [3e-4, 1e-3, 3e-3], train.schedule: linear}
