version: 1
output: chat
model:
  name: model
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
data:
  name: chat.jsonl
  subset: null
  train: null
  validation: null
  test: null
  train_size: null
  validation_size: null
  test_size: null
  encoding: null
  max_length: 1024
  local: null
  header: true
  columns: null
  rename: {}
  strict: false
task:
  kind: chat
  prompt: '{text}'
  completion: '{completion}'
  label: label
  label_words: null
  objective: loss
  pair: null
  options: null
  messages: messages
  answers: null
  score_answers: false
  max_new_tokens: 32
optimizer: {}
train:
  steps: 2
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
rules: 2
