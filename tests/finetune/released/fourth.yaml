output: fourth
model: {name: chatty, rank: 2}
data: {name: alpaca.jsonl}
train: {steps: 3, batch_size: 4, evaluations: 1, keep_best: true}
