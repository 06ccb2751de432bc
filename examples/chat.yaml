# Short answers against detailed ones, on a model small enough for two CPU cores. `make chat` runs it.
# The questions are model-written.
apiVersion: palm.dev/v1beta1
kind: Portfolio
metadata:
  name: chat
spec:
  model:
    name: HuggingFaceTB/SmolLM2-135M-Instruct  # or a folder
  objectives:
    - name: brevity
      builtin: {name: brevity}
    - name: detail
      builtin: {name: detail, options: {truncatedFactor: 0.75}}  # or it learns never to stop
  prompts:
    train:
      - file: chat-prompts.txt
    evaluation:
      - file: chat-held-out.txt
    # GRPO reinforces only what it samples, and this model never stops early unless asked to. With this hint on every
    # question, in training and in serving, some of its answers are short and some are long.
    chatTemplate: |
      {% for message in messages %}<|im_start|>{{ message.role }}
      {{ message.content }}{{ ' Answer in one short sentence.' if message.role == 'user' }}<|im_end|>
      {% endfor %}{{ '<|im_start|>assistant\n' }}
  search:  # the paper's grid at its coarsest: five weights
    mu: 1
    alpha: 0.5
  training:
    oracle: soup  # one run for each objective; the other weights merge those two
    steps: 12
    promptsPerStep: 4
    groupSize: 4
    maxTokens: 64
    temperature: 0.8
    topK: 20
    learningRate: 0.002
    calibrationPrompts: 16
    lora:  # the 22 blocks below are computed once for sampling, the loss and the reference
      rank: 8
      targetModules: [o_proj, down_proj]
      lastLayers: 8
  selection:
    maxPolicies: 2
  jobs:
    microBatchSize: 32
  serving:
    mode: shared  # one vLLM for all the survivors' adapters
    maxModelLength: 512
    profiles:
      - name: brief
        preference: {brevity: 1}
      - name: thorough
        preference: {detail: 1}
