# Write a TREC question of a given type. No default was chosen on this task.
version: 1
model: {name: models/smollm2, dtype: bfloat16, targets: [q_proj, v_proj]}
data: {name: data/trec, train_size: 1000, validation_size: 64, test_size: 128}
task:
  kind: completion
  prompt: "Answer type: {label}\nQuestion:"
  completion: " {text}"
train: {forwards: 200, batch_size: 8, evaluations: 3, threads: 1}
compare:
  methods:
    subspace-ucb:
    mezo: {lr: [1e-3, 3e-3], eps: 1e-2}
    fzoo: {lr: [1e-2, 3e-2], eps: 1e-2}
