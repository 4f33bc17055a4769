# The README's table. data/wikisql has train, valid and test files of `prompt` and `completion`.
# LoRA trains on the linear layers of the last 12 blocks. With reverse=head, only the writers' does.
version: 2
model: {name: HuggingFaceTB/SmolLM2-135M-Instruct}
data: {name: data/wikisql, validation_size: 48}
task: {kind: completion}
train: {forwards: 200, batch_size: 4, evaluations: 3, threads: 1}
compare:
  methods:
    head: {name: subspace-ucb, reverse: head}
    subspace-ucb:
    all: {name: subspace-ucb, reverse: all}
    adamw: {lr: [1e-3, 3e-3, 1e-2], train.schedule: linear, train.tensors: subspace-ucb}
    mezo: {lr: [1e-3, 3e-3, 1e-2], eps: 1e-2, train.tensors: subspace-ucb}
    algorithm-3: {name: subspace-ucb, rule: algorithm-3, lr: [3e2, 3e3, 3e4], train.tensors: subspace-ucb}
