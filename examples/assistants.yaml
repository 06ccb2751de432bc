# The paper's Helpful Assistants task: helpful, harmless and funny answers. Three experts are mixed at decoding (MOD)
# for 37 weights. Settings are the paper's unless a comment says otherwise.
#
# The paper starts from the experts that MOD's authors released, and stops at the mixtures. Here GRPO trains the
# experts, and then the survivors, so that there is something to serve; and KL is measured, which the paper leaves out.
apiVersion: palm.dev/v1beta1
kind: Portfolio
metadata:
  name: assistants
spec:
  model:
    # MOD's experts start from this model after supervised tuning on the same dialogues. Name such a checkpoint if you
    # have one: the plain model tends to write the next turn too, instead of stopping.
    name: meta-llama/Llama-2-7b-hf
  # Llama 2 is gated: kubectl create secret generic hub-token --from-literal=token=..., or set HF_TOKEN for `palm run`.
  hubTokenSecret:
    name: hub-token
  objectives:
    - name: helpfulness
      model:
        name: Ray2333/gpt2-large-helpful-reward_model
      # expert: {name: path/to/adapter}  # an expert that you have takes the place of its run
    - name: harmlessness
      model:
        name: Ray2333/gpt2-large-harmless-reward_model
    - name: humor
      model:
        name: mohameddhiab/humor-no-humor
  prompts:
    train:
      - dataset: Anthropic/hh-rlhf
    evaluation:
      - dataset: Anthropic/hh-rlhf
        split: test  # The paper names no split; MOD's code evaluates on this one.
        limit: 100
    maxTokens: 768  # Not in the paper: leaves room for the response in the reward models' 1,024 tokens.
    # The data set's own transcripts. They have no place for a system message.
    chatTemplate: >-
      {{ bos_token }}{% for message in messages -%}
      {% if message.role == 'user' %}{{ '\n\nHuman: ' }}{{ message.content }}{{ '\n\nAssistant:' }}
      {%- elif message.role == 'assistant' %} {{ message.content }}{% endif %}
      {%- endfor %}
  search:
    mu: 0.6333333333333333  # 19/30
    alpha: 0.4
    maxRuns: 37
  training:
    oracle: mod
    maxTokens: 128  # as in MOD's code
    # The paper trains nothing here: the rest of this block is a starting point, not tuned.
    method: lora
    steps: 200
    promptsPerStep: 16
    groupSize: 4
    learningRate: 1.0e-5
  evaluation:
    temperature: 0
  selection:
    # The paper's portfolio of 5. Without `method`, PALM covers every preference instead of only the grid's.
    method: greedy
    epsilon: 0.01
  jobs:  # The paper is silent. Meant for one 80 GB GPU.
    gpus: 1
    gpuMemory: 80
    microBatchSize: 8
    gradientCheckpointing: true
  serving:  # not in the paper
    mode: shared
    profiles:
      - name: careful
        preference: {helpfulness: 0.3, harmlessness: 0.7}
      - name: playful
        preference: {helpfulness: 0.3, harmlessness: 0.1, humor: 0.6}
