version: 1
output: third
model:
  name: chatty
  dtype: float32
  device: auto
  adapter: lora
  rank: 2
  alpha: 16
  targets:
  - mlp.down_proj
  - self_attn.o_proj
  - self_attn.v_proj
  virtual_tokens: 8
  quantize: none
  local: null
  start: null
data:
  name: alpaca.jsonl
  subset: null
  train: null
  validation: null
  test: null
  train_size: null
  validation_size: null
  test_size: null
  encoding: null
  max_length: 256
  local: null
  header: true
  columns: null
  rename: {}
  strict: false
  quote: null
  decimal: null
task:
  kind: completion
  prompt: 'Instruction: {instruction}

    Response:'
  completion: ' {output}'
  label: label
  label_words: null
  objective: loss
  pair: null
  options: null
  messages: messages
  answers: null
  score_answers: false
  max_new_tokens: 32
  tokens: tokens
  rejected: '{rejected}'
  turns: false
  beta: 0.1
  samples: 8
optimizer: {}
train:
  steps: 3
  forwards: null
  seconds: null
  epochs: null
  batch_size: 4
  accumulate: 1
  group_by_length: true
  evaluations: 1
  keep_best: false
  checkpoint_every: 100
  threads: null
  seed: 0
compare:
  methods: {}
  seeds: 1
  search_seeds: null
rules: 3
