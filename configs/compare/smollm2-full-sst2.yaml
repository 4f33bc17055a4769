version: 1
model: {name: models/smollm2, adapter: none}
data: {name: data/sst2, train_size: 1000, validation_size: 96, test_size: 192}
task:
  prompt: "{text} It was"
  label_words: {negative: " terrible", positive: " great"}
train: {forwards: 150, batch_size: 8, evaluations: 3, threads: 1}
compare:
  methods:
    subspace-ucb:
    mezo: {lr: [1e-5, 3e-5]}
    fzoo: {lr: [3e-4, 1e-3]}
