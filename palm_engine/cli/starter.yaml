# Run it here with `palm run`, or on a cluster with `kubectl apply -f`.
# `palm validate` checks it and counts its runs; docs/portfolio.md lists every field.
apiVersion: palm.dev/v1beta1
kind: Portfolio
metadata:
  name: my-portfolio
spec:
  model:
    name: $model  # a hub id, or a folder

  # What your users weigh differently. Each is scored by one of:
  #   builtin: {name: sentiment}
  #   model: {name: Skywork/Skywork-Reward-Llama-3.1-8B}
  #   python: {function: "rewards.py:my_reward"}
  #   judge: {url: "http://judge:8000/v1", model: my-judge, criterion: "Is the answer polite?"}
  #   http: {url: "http://scorer:8000/score"}
  # For a reasoning model, add `reads: answer` to each objective that should not score the thought.
  objectives:
    - name: brevity
      builtin: {name: brevity}
      startFrom: terse  # train on top of this system message, so that GRPO learns only the rest
    - name: detail
      builtin: {name: detail, options: {truncatedFactor: 0.75}}  # or it learns never to stop
      startFrom: explaining

  # Your best system message for each objective. They also compete with the trained policies, so that you see what
  # training buys. A joint run on top of them did best in docs/benchmarks/study-text.md.
  policies:
    - {name: terse, system: Answer in as few words as you can.}
    - {name: explaining, system: "Explain the causes, with precise details and examples."}

  # Use hundreds of your own:
  #   - file: prompts.jsonl
  #   - {dataset: openai/gsm8k, config: main}
  prompts:
    holdoutShare: 0.25  # about this share of them is held out for evaluation
    train:
      - inline:
          - Why do leaves change colour in autumn? Answer in one short sentence.
          - How does a fridge keep food cold? Answer in one short sentence.
          - What is a glacier? Answer in one short sentence.
          - Why do we need sleep? Answer in one short sentence.
          - How do bees make honey? Answer in one short sentence.
          - What causes the tides? Answer in one short sentence.
          - How does a compass work? Answer in one short sentence.
          - Why does bread rise? Answer in one short sentence.
          - What is a vaccine? Answer in one short sentence.
          - How do aeroplanes stay up? Answer in one short sentence.
          - Why is the sea salty? Answer in one short sentence.
          - What does a bank do? Answer in one short sentence.
          - How do volcanoes form? Answer in one short sentence.
          - What is a password manager? Answer in one short sentence.
          - Why does iron rust? Answer in one short sentence.
          - How do plants drink? Answer in one short sentence.
          - What is an echo? Answer in one short sentence.
          - Why do stars twinkle? Answer in one short sentence.
          - How is paper made? Answer in one short sentence.
          - What is inflation? Answer in one short sentence.
          - Why do cats purr? Answer in one short sentence.
          - How does soap work? Answer in one short sentence.
          - What is a solar eclipse? Answer in one short sentence.
          - Why does ice float? Answer in one short sentence.
          - How does a battery store energy? Answer in one short sentence.
          - What is a coral reef? Answer in one short sentence.
          - Why do onions make us cry? Answer in one short sentence.
          - How do seeds travel? Answer in one short sentence.
          - What is a time zone? Answer in one short sentence.
          - Why is the desert cold at night? Answer in one short sentence.
          - How does a lock work? Answer in one short sentence.
          - What is a fossil? Answer in one short sentence.
          - Why do birds migrate? Answer in one short sentence.
          - How is cheese made? Answer in one short sentence.
          - What does the liver do? Answer in one short sentence.
          - Why does thunder follow lightning? Answer in one short sentence.
          - How do fish breathe? Answer in one short sentence.
          - What is a mortgage? Answer in one short sentence.
          - Why do kettles whistle? Answer in one short sentence.
          - How does a magnet work? Answer in one short sentence.

  # Which weights get a policy. This is the paper's grid at its coarsest: five weights.
  # With `oracle: joint`, each further weight costs only its evaluation: try {mu: 0.27, alpha: 0.2}.
  search:
    mu: 1
    alpha: 0.5

  # Small enough for a CPU. On a GPU, start by removing all of this block but `oracle`.
  training:
    oracle: joint  # one run trains every weight (docs/training.md); `grpo` trains a run for each
    steps: 40
    promptsPerStep: 4
    groupSize: 4
    maxTokens: 64
    temperature: 0.8
    topK: 20
    learningRate: 0.001
    beta: 0.05  # the price of straying from the base model; raise it if answers collapse
    lora:
      rank: 8
      targetModules: [o_proj, down_proj]
      lastLayers: 8

  # Which policies survive. Changing this trains nothing. Or ask for a gap: {epsilon: 0.05}
  selection:
    maxPolicies: 2
    # bound: {target: 0.1}  # evaluate in rounds until the gap bound is this small; it takes hundreds of prompts
    # floors: [{objective: detail, base: true}]  # no survivor may be worse at this than the base model

  jobs:
    parallelism: 1  # runs at once
    gpus: 1         # for each run; `palm run` falls back to the CPU
    gpuMemory: 24   # GiB; `palm validate --hub` says whether a run fits, and what to change

  serving:
    mode: shared  # one vLLM for all adapters; `dedicated` gives each survivor its own
    maxModelLength: 1024
    quiz: false   # true lets people find their preference by picking between answers to evaluation prompts
    profiles:     # callers give one as `model`, or weights such as "brevity=0.3+detail=0.7"
      - name: brief
        preference: {brevity: 1}
      - name: thorough
        preference: {detail: 1}
