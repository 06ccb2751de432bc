# A reasoning model that trades being right against thinking briefly, with a reward of TRL's own. One GPU for each run.
# It has run only with a tiny stand-in model.
apiVersion: palm.dev/v1beta1
kind: Portfolio
metadata:
  name: reasoning
spec:
  model:
    name: Qwen/Qwen3-1.7B
  objectives:
    - name: accuracy
      reads: answer  # A guess inside <think> earns nothing.
      python:
        function: trl.rewards:accuracy_reward
        arguments: trl-chat  # As GRPOTrainer calls it, with the data set's own `solution` column.
    - name: tokens  # It reads the whole response, so the thought counts.
      direction: minimize
      builtin: {name: length}
  prompts:
    train:
      - dataset: trl-lib/DeepMath-103K
        limit: 10000
    chatTemplateKwargs: {enable_thinking: true}
  search:
    strategy: list
    weights: [[1, 0], [0.9, 0.1], [0.75, 0.25], [0.5, 0.5]]
  training:
    maxTokens: 2048
    beta: 0.002
  jobs:
    rollouts: vllm-colocate
    microBatchSize: 4
    gradientCheckpointing: true
    reportTo: [tensorboard]
