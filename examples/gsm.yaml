# The paper's RLVR-GSM task: helpful against brief and correct answers to maths questions.
# 17 runs of full fine-tuning, each on four 80 GB GPUs. Settings are the paper's unless a comment says otherwise.
apiVersion: palm.dev/v1beta1
kind: Portfolio
metadata:
  name: gsm
spec:
  model:
    name: Qwen/Qwen2.5-3B-Instruct
  objectives:
    - name: helpfulness
      model:
        # 16 GB on each GPU that trains; docs/reference/reward-services.md shows how one copy can serve every run.
        name: Skywork/Skywork-Reward-Llama-3.1-8B
    - name: brevity
      builtin:
        name: verifiable-brevity  # correct · (1 − length / 256)
  prompts:
    train:
      - dataset: allenai/RLVR-GSM
      - dataset: allenai/RLVR-MATH
    evaluation:
      - dataset: allenai/RLVR-GSM
        split: test
    maxTokens: 2048  # The paper is silent; this is the limit in Open Instruct's scripts for these prompts.
  search:
    # The paper says 13 weights for these, but its own algorithm gives 17.
    mu: 0.26666666666666666  # 8/30
    alpha: 0.2
  training:
    oracle: grpo
    method: full
    steps: 208  # 208 steps × 48 prompts × 4 responses, the paper's 40,000 episodes
    promptsPerStep: 48
    groupSize: 4
    maxTokens: 256
    learningRate: 5.0e-7  # The paper gives no schedule and no temperature: here a constant rate, and 1.
    # PALM prices the KL of a whole response, as the paper's objective does. GRPO trainers commonly average it over
    # tokens, which makes the same number a weaker penalty; lower it if the policies stay close to the base model.
    beta: 0.01
    rewardScale: batch  # The certified gap is then an estimate; `calibrated`, the default, avoids that.
  selection:
    # The paper's portfolio of 3. Without `method`, PALM covers every preference instead of only the grid's.
    method: greedy
    epsilon: 0.001
  jobs:
    gpus: 4
    gpuMemory: 80
    rollouts: vllm-server  # three GPUs train, and one samples
    microBatchSize: 4
    zeroStage: 2  # The paper is silent on this and the next.
    gradientCheckpointing: true
  serving:  # not in the paper
    maxModelLength: 4096
    profiles:
      - name: tutor
        preference: {helpfulness: 0.9, brevity: 0.1}
      - name: quick
        preference: {helpfulness: 0.2, brevity: 0.8}
