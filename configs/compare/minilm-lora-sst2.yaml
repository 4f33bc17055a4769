version: 1
model:
  name: sentence-transformers/all-MiniLM-L6-v2
  targets: [query, value]
data:
  name: stanfordnlp/sst2
  local: data/sst2
  rename: {sentence: text}
  validation_size: 500
  test_size: 1000
train: {forwards: 500, threads: 1}
compare:
  seeds: 3
  search_seeds: 1
  methods:
    subspace-ucb:
    adamw: {lr: [1e-3, 3e-3, 1e-2]}
    head-only: {lr: [1e-2, 3e-2, 1e-1]}
    mezo: {lr: [3e-3, 1e-2, 3e-2]}
    fzoo: {lr: [1e-2, 3e-2, 1e-1]}
