output: third-labels
model: {name: chatty, rank: 2}
data: {name: labels.csv}
train: {steps: 3, batch_size: 4, evaluations: 1}
