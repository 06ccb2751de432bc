# Which of your system messages are worth serving? Nothing is trained, so this needs no GPU and no torch.
# Give the address and the name of a model behind any OpenAI-compatible API, and its key in PALM_SECRET_LLM_KEY.
apiVersion: palm.dev/v1beta1
kind: Portfolio
metadata:
  name: hosted
spec:
  objectives:
    - {name: brevity, builtin: {name: brevity}}
    - {name: detail, builtin: {name: detail}}
  prompts:
    evaluation: [{file: chat-held-out.txt}, {file: chat-prompts.txt}]
  training:
    oracle: none
  evaluation:
    maxTokens: 256
  policies:
    - name: plain
      endpoint: &model
        url: https://api.example.com/v1
        model: my-model
        tokenSecret: {name: llm-key}
    - {name: terse, endpoint: *model, system: Answer in one short sentence.}
    - {name: compact, endpoint: *model, system: Answer in three sentences at most.}
    - {name: thorough, endpoint: *model, system: "Answer thoroughly, with reasons and an example."}
  selection:
    maxPolicies: 2
