version: 1
model:
  name: sentence-transformers/all-MiniLM-L6-v2
  targets: [query, value]
data:
  name: SetFit/TREC-QC
  local: data/trec
  rename: {label_coarse_text: label}
  validation_size: 500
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
