apiVersion: v2
name: palm
description: Train, prune and serve a small portfolio of language models that suits every preference
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.30.0-0"
keywords: [llm, alignment, grpo, vllm, operator]
annotations:
  licenses: Apache-2.0
