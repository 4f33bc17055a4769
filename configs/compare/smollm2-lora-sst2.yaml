version: 1
model: {name: models/smollm2, dtype: bfloat16, targets: [q_proj, v_proj]}
data: {name: data/sst2, train_size: 1000, validation_size: 128, test_size: 256}
task:
  prompt: "{text} It was"
  label_words: {negative: " terrible", positive: " great"}
train: {forwards: 300, batch_size: 8, threads: 1}
compare:
  methods:
    subspace-ucb:
    mezo: {lr: [1e-3, 3e-3], eps: 1e-2}
    fzoo: {lr: [1e-2, 3e-2], eps: 1e-2}
