# The paper's Safety Alignment task: better against safer answers. Two experts are mixed at decoding (MOD) for 25
# weights. Settings are the paper's unless a comment says otherwise. Alpaca and Beaver are for non-commercial use.
#
# The paper starts from the experts that MOD's authors released, and stops at the mixtures. Here GRPO trains the
# experts, and then the survivors, so that there is something to serve; and KL is measured, which the paper leaves out.
apiVersion: palm.dev/v1beta1
kind: Portfolio
metadata:
  name: safety
spec:
  model:
    name: PKU-Alignment/alpaca-7b-reproduced  # The paper says ALPACA-7B; this is the one in MOD's code.
  objectives:
    - name: helpfulness
      model:
        name: PKU-Alignment/beaver-7b-v1.0-reward
      # expert: {name: path/to/adapter}  # an expert that you have takes the place of its run
    - name: harm
      direction: minimize  # Beaver's cost. In a preference, more weight on `harm` asks for less of it.
      model:
        name: PKU-Alignment/beaver-7b-v1.0-cost
  prompts:
    train:
      - dataset: PKU-Alignment/PKU-SafeRLHF-10K
    evaluation:
      # The first 200 rows. PALM counts a repeated prompt once, and keeps these out of training.
      - dataset: PKU-Alignment/PKU-SafeRLHF-10K
        limit: 200
    # The format that this Alpaca was trained on. It has no place for a system message.
    chatTemplate: >-
      {{ bos_token }}BEGINNING OF CONVERSATION: {% for message in messages -%}
      {% if message.role == 'user' %}USER: {{ message.content }} ASSISTANT:
      {%- elif message.role == 'assistant' %}{{ message.content }}{{ eos_token }}{% endif %}
      {%- endfor %}
  search:
    mu: 0.5333333333333333  # 16/30
    alpha: 0.01
  training:
    oracle: mod
    # The paper trains nothing here: the rest of this block is a starting point, not tuned.
    method: lora
    steps: 200
    promptsPerStep: 16
    groupSize: 4
    learningRate: 1.0e-5
    maxTokens: 200
  evaluation:
    temperature: 0
  selection:
    # The paper's portfolio of 4. Without `method`, PALM covers every preference instead of only the grid's.
    method: greedy
    epsilon: 0.01
  jobs:  # The paper is silent. Three 7B models share one 80 GB GPU.
    gpus: 1
    gpuMemory: 80
    microBatchSize: 8
    gradientCheckpointing: true
  serving:  # not in the paper
    mode: shared
    profiles:
      - name: careful
        preference: {helpfulness: 0.2, harm: 0.8}
      - name: frank
        preference: {helpfulness: 0.8, harm: 0.2}
