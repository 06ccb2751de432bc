# Encouraging answers against ones that warn of the hard parts, on a model small enough for two CPU cores.
# `make quickstart` runs it. The prompts are model-written.
apiVersion: palm.dev/v1beta1
kind: Portfolio
metadata:
  name: quickstart
spec:
  model:
    name: HuggingFaceTB/SmolLM2-135M-Instruct
  objectives:
    - name: encouraging
      python: {function: "quickstart_rewards.py:encouraging"}
      startFrom: told-to-encourage  # train on top of this system message
    - name: cautious
      python: {function: "quickstart_rewards.py:cautious"}
      startFrom: told-to-warn
  policies:  # what you would try before training, and what training has to beat
    - {name: told-to-encourage, system: "Everything is fun, exciting and rewarding."}
    - {name: told-to-warn, system: "Everything is hard, stressful and exhausting."}
  prompts:
    train:
      - file: quickstart-prompts.txt
    evaluation:
      - file: quickstart-held-out.txt
  search:  # each objective alone, and both equally; further weights would each cost only an evaluation
    strategy: list
    weights: [[1, 0], [1, 1], [0, 1]]
  training:
    oracle: joint  # one run trains all three
    joint: {cornerShare: 0.8}  # the objectives oppose each other, so the corners have most to teach
    steps: 32
    promptsPerStep: 2
    groupSize: 8
    maxTokens: 32
    temperature: 0.8
    topK: 20
    learningRate: 0.0015
    beta: 0.02
    calibrationPrompts: 16
    lora:  # the 22 blocks below are computed once for sampling, the loss and the reference
      rank: 8
      targetModules: [o_proj, down_proj]
      lastLayers: 8
  selection:
    maxPolicies: 3
  jobs:
    microBatchSize: 32
  serving:
    mode: shared  # one vLLM for all the survivors' adapters
    maxModelLength: 512
