# SmolLM2-135M with LoRA learns SST-2 sentiment from a prompt and two label words.
version: 1
model:
  name: HuggingFaceTB/SmolLM2-135M-Instruct
  dtype: bfloat16
data:
  name: stanfordnlp/sst2
  local: data/sst2  # used in its place, if it exists
  rename: {sentence: text}
  train_size: 1000
  validation_size: 500
  test_size: 500
task:
  prompt: "{text} It was"
  label_words: {negative: " terrible", positive: " great"}
train:
  forwards: 280
  evaluations: 1
