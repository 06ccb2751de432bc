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
    - name: encouraging  # a reward model: how positive a classifier finds the answer
      model:
        name: distilbert/distilbert-base-uncased-finetuned-sst-2-english
        format: response
        label: POSITIVE
    - name: cautious  # a built-in reward: words for what is hard or unpleasant, in a real answer
      builtin: {name: sentiment, options: {tone: negative}}
  prompts:
    train:
      - file: quickstart-prompts.txt
    evaluation:
      - file: quickstart-held-out.txt
  search:  # the paper's grid at its coarsest: five weights
    mu: 1
    alpha: 0.5
  training:
    oracle: joint  # one run trains all five
    joint: {cornerShare: 0.8}  # the objectives oppose each other, so the corners have most to teach
    steps: 40
    promptsPerStep: 4
    groupSize: 4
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
    maxPolicies: 2
  jobs:
    microBatchSize: 32
  serving:
    mode: shared  # one vLLM for all the survivors' adapters
    maxModelLength: 512
