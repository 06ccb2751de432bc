# Generated from palm_engine/spec by 'make generate'. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: portfolios.palm.dev
spec:
  group: palm.dev
  scope: Namespaced
  names:
    kind: Portfolio
    listKind: PortfolioList
    plural: portfolios
    singular: portfolio
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Phase
      type: string
      jsonPath: .status.phase
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
    - name: Reason
      type: string
      jsonPath: .status.reason
    - name: Release
      type: string
      jsonPath: .status.release
    - name: Trained
      type: string
      jsonPath: .status.trained
    - name: Policies
      type: integer
      jsonPath: .status.policies
    - name: Bound
      type: string
      jsonPath: .status.bound
    - name: Gap
      type: string
      jsonPath: .status.gap
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    schema:
      openAPIV3Schema:
        type: object
        description: A small set of language models that holds a near-optimal one for every weighting of the objectives.
        required:
        - spec
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            type: object
          spec:
            type: object
            description: A model, the objectives that its users weigh differently, and how to train, prune and serve it.
            properties:
              model:
                type: object
                description: The model that every policy starts from, or a LoRA adapter, which is merged into its base. Without
                  a chat template, it needs `prompts.chatTemplate`. Leave it out if every policy is hosted and nothing is
                  trained.
                properties:
                  name:
                    maxLength: 1024
                    minLength: 1
                    type: string
                    description: A hub id or a folder. A relative folder starts beside the manifest, or on a cluster in the
                      store's claim.
                  revision:
                    maxLength: 1024
                    minLength: 1
                    type: string
                    description: A branch, tag or commit on the hub. Whatever it names is pinned to a commit before the first
                      run.
                  trustRemoteCode:
                    type: boolean
                    description: Run the Python code that comes with the model.
                    default: false
                required:
                - name
              objectives:
                items:
                  type: object
                  description: One thing that users may want more or less of.
                  properties:
                    name:
                      maxLength: 48
                      pattern: ^[A-Za-z][A-Za-z0-9_.-]*$
                      type: string
                      description: How preferences, status and metrics name it. Renaming retrains nothing.
                    direction:
                      enum:
                      - maximize
                      - minimize
                      type: string
                      description: '`minimize` for a cost.'
                      default: maximize
                    builtin:
                      type: object
                      description: A reward that comes with PALM.
                      properties:
                        name:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The built-in reward's name; docs/reference/rewards.md lists them.
                        options:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                          description: The reward's own settings.
                      required:
                      - name
                    model:
                      type: object
                      description: A reward model or a classifier.
                      properties:
                        name:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: A hub id or a folder. A relative folder starts beside the manifest, or on a cluster
                            in the store's claim.
                        revision:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: A branch, tag or commit on the hub. Whatever it names is pinned to a commit before
                            the first run.
                        trustRemoteCode:
                          type: boolean
                          description: Run the Python code that comes with the model.
                          default: false
                        format:
                          enum:
                          - auto
                          - chat
                          - beaver
                          - pair
                          - question-answer
                          - response
                          type: string
                          description: 'What the model reads: its chat template, Beaver''s transcript, a `Human:` transcript
                            paired with the response, the plain question paired with it (for cross-encoders), or the response
                            alone. `auto` knows the paper''s models, and otherwise needs a chat template.'
                          default: auto
                        label:
                          maxLength: 1024
                          minLength: 1
                          x-kubernetes-int-or-string: true
                          description: The label that is scored, by name or by number; needed where the model has several.
                        score:
                          enum:
                          - logit
                          - probability
                          type: string
                          description: '`probability` is the softmax over the labels, or the sigmoid for a single label or
                            independent ones.'
                          default: logit
                        maxTokens:
                          minimum: 8
                          type: integer
                          description: Longer inputs are cut. By default, the model's own limit.
                        batchSize:
                          minimum: 1
                          type: integer
                          description: Responses scored at once. Changing it retrains nothing.
                          default: 16
                        base:
                          type: object
                          description: For a LoRA adapter, the model that it adapts, in place of the one that the adapter
                            names.
                          properties:
                            name:
                              maxLength: 1024
                              minLength: 1
                              type: string
                              description: A hub id or a folder. A relative folder starts beside the manifest, or on a cluster
                                in the store's claim.
                            revision:
                              maxLength: 1024
                              minLength: 1
                              type: string
                              description: A branch, tag or commit on the hub. Whatever it names is pinned to a commit before
                                the first run.
                            trustRemoteCode:
                              type: boolean
                              description: Run the Python code that comes with the model.
                              default: false
                          required:
                          - name
                      required:
                      - name
                    python:
                      type: object
                      description: A Python function with the signature of TRL's reward functions.
                      properties:
                        function:
                          maxLength: 1024
                          pattern: ^[^:]+:[A-Za-z_][A-Za-z0-9_]*$
                          type: string
                          description: '`package.module:function`, or `file.py:function`.'
                        configMap:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: On a cluster, the ConfigMap that holds the file.
                        options:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                          description: Keyword arguments for the function, or for the class or factory that makes it.
                        arguments:
                          enum:
                          - palm
                          - trl
                          - trl-chat
                          type: string
                          description: '`trl` calls the function as GRPOTrainer does: with every column of the prompts, with
                            text where the prompts are text, and allowing None. `trl-chat` is the same, but always with messages.
                            `palm` gives messages and the answer.'
                          default: palm
                      required:
                      - function
                    http:
                      type: object
                      description: A scoring service, so that one large reward model can serve every run.
                      properties:
                        url:
                          maxLength: 2048
                          pattern: ^https?://
                          type: string
                          description: Where batches of prompts and responses are posted.
                        version:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: Your name for what the service runs. PALM cannot see when its scores change, so change
                            this when they do. With a version, the URL can move without retraining.
                        tokenSecret:
                          type: object
                          description: 'A bearer token. On one machine it is read from a variable named after the Secret:
                            `PALM_SECRET_MY_KEY` for `my-key`.'
                          properties:
                            name:
                              maxLength: 1024
                              minLength: 1
                              type: string
                              description: The Secret's name.
                            key:
                              maxLength: 1024
                              minLength: 1
                              type: string
                              description: The key that holds the value.
                              default: token
                          required:
                          - name
                        timeoutSeconds:
                          minimum: 0
                          exclusiveMinimum: true
                          type: number
                          description: The wait for one batch.
                          default: 60.0
                        retries:
                          maximum: 20
                          minimum: 0
                          type: integer
                          description: Further tries after a time-out, a lost connection, a 429 or a 5xx.
                          default: 3
                        batchSize:
                          minimum: 1
                          type: integer
                          description: Responses in one request.
                          default: 64
                      required:
                      - url
                    judge:
                      type: object
                      description: A language model that judges each response, behind an OpenAI-compatible endpoint.
                      properties:
                        url:
                          maxLength: 2048
                          pattern: ^https?://
                          type: string
                          description: The base of the API, such as `https://api.example.com/v1`.
                        model:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The model's name at that endpoint.
                        tokenSecret:
                          type: object
                          description: 'The API key. On one machine it is read from a variable named after the Secret: `PALM_SECRET_MY_KEY`
                            for `my-key`.'
                          properties:
                            name:
                              maxLength: 1024
                              minLength: 1
                              type: string
                              description: The Secret's name.
                            key:
                              maxLength: 1024
                              minLength: 1
                              type: string
                              description: The key that holds the value.
                              default: token
                          required:
                          - name
                        options:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                          description: More fields for each request, such as `chat_template_kwargs`. They replace PALM's own,
                            and null removes one.
                        version:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: Change this when the model behind the name changes. With a version, the URL can move
                            and results are kept.
                        concurrency:
                          maximum: 1024
                          minimum: 1
                          type: integer
                          description: The most requests at once from each training or evaluating process.
                          default: 16
                        timeoutSeconds:
                          minimum: 0
                          exclusiveMinimum: true
                          type: number
                          description: The wait for one reply.
                          default: 120.0
                        retries:
                          maximum: 20
                          minimum: 0
                          type: integer
                          description: Further tries after a time-out, a lost connection, a 429, a 5xx or a judge's unreadable
                            verdict.
                          default: 5
                        criterion:
                          maxLength: 8192
                          minLength: 1
                          type: string
                          description: What to judge, in plain words.
                        choices:
                          items:
                            maxLength: 256
                            minLength: 1
                            type: string
                          maxItems: 10
                          minItems: 2
                          type: array
                          description: The possible verdicts. The first scores 0 and the last 1, with even steps between.
                          default:
                          - 'No'
                          - 'Yes'
                        useReference:
                          type: boolean
                          description: Show the judge the prompt's reference answer.
                          default: false
                        maxTokens:
                          minimum: 1
                          type: integer
                          description: The judge's longest reply, with any thought.
                          default: 1024
                        blockedScore:
                          maximum: 1
                          minimum: 0
                          type: number
                          description: The score of a response that the endpoint's content filter blocks; without it, one
                            such response fails the task. Setting it to the worst score retrains nothing.
                      required:
                      - url
                      - model
                      - criterion
                      x-kubernetes-validations:
                      - rule: '!has(self.choices) || self.choices.all(a, self.choices.exists_one(b, a.lowerAscii() == b.lowerAscii()))'
                        message: choices must differ from each other (letter case does not count); remove one
                    reads:
                      enum:
                      - response
                      - answer
                      type: string
                      description: '`answer` hides a reasoning model''s thought, such as its `<think>` block, from the reward.
                        A thought that never ends leaves an empty answer.'
                      default: response
                    thoughtMarkers:
                      items:
                        maxLength: 1024
                        minLength: 1
                        type: string
                      maxItems: 2
                      minItems: 2
                      type: array
                      description: What opens and what closes a thought, where that is not `<think>` or another form that
                        PALM knows.
                    expert:
                      type: object
                      description: A model or LoRA adapter already trained for this objective alone; it takes the place of
                        that run.
                      properties:
                        name:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: A hub id or a folder. A relative folder starts beside the manifest, or on a cluster
                            in the store's claim.
                        revision:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: A branch, tag or commit on the hub. Whatever it names is pinned to a commit before
                            the first run.
                        trustRemoteCode:
                          type: boolean
                          description: Run the Python code that comes with the model.
                          default: false
                      required:
                      - name
                    startFrom:
                      maxLength: 48
                      pattern: ^[A-Za-z][A-Za-z0-9_.-]*$
                      type: string
                      description: One of `policies` that is only a system message. Weights that give this objective two thirds
                        or more are trained, evaluated and served with it. Changing it retrains the runs that use it.
                  required:
                  - name
                  x-kubernetes-validations:
                  - rule: '[has(self.builtin), has(self.model), has(self.python), has(self.http), has(self.judge)].filter(given,
                      given).size() == 1'
                    message: give exactly one of builtin, model, python, http, judge
                  - rule: '!has(self.thoughtMarkers) || self.reads == ''answer'''
                    message: 'thoughtMarkers has no effect without reads: answer; add that'
                maxItems: 16
                minItems: 2
                type: array
                description: Two or more things that users weigh against each other.
              prompts:
                type: object
                description: The prompts for training and for evaluation. No prompt is used for both.
                properties:
                  train:
                    items:
                      type: object
                      description: Where prompts come from. Common shapes are recognised without settings.
                      properties:
                        file:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: A path or an `s3://` URL. A relative path starts beside the manifest, or on a cluster
                            in the store's claim.
                        dataset:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: A data set on the Hugging Face hub.
                        inline:
                          items:
                            minLength: 1
                            type: string
                          maxItems: 5000
                          minItems: 1
                          type: array
                          description: The prompts themselves.
                        config:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The data set's configuration.
                        split:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The data set's split; `train` by default.
                        revision:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The data set's branch, tag or commit.
                        promptColumn:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The column that holds the prompt or the conversation.
                        promptTemplate:
                          maxLength: 16384
                          minLength: 1
                          type: string
                          description: Builds each prompt from columns in place of `promptColumn`, such as `{passage} {question}`.
                            A list gives a line for each item; `{choices:A}` letters the lines, and `{choices:0}` or `{choices:1}`
                            numbers them.
                        answerColumn:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The column that holds the reference answer.
                        groupColumn:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The column that names each prompt's group, such as its passage or its conversation.
                            A group is held out whole, and the gap bound does not take its prompts as independent.
                        encoding:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The file's encoding, where it is not Unicode.
                        sheet:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The sheet of an `.xlsx` workbook; by default the first that has a column of prompts.
                        limit:
                          minimum: 1
                          type: integer
                          description: Use only this many, from the start.
                      x-kubernetes-validations:
                      - rule: '[has(self.file), has(self.dataset), has(self.inline)].filter(given, given).size() == 1'
                        message: give exactly one of file, dataset, inline
                    maxItems: 16
                    type: array
                    description: 'The sources of the training prompts, joined in order. Only `training.oracle: none` does
                      without them.'
                  evaluation:
                    items:
                      type: object
                      description: Where prompts come from. Common shapes are recognised without settings.
                      properties:
                        file:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: A path or an `s3://` URL. A relative path starts beside the manifest, or on a cluster
                            in the store's claim.
                        dataset:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: A data set on the Hugging Face hub.
                        inline:
                          items:
                            minLength: 1
                            type: string
                          maxItems: 5000
                          minItems: 1
                          type: array
                          description: The prompts themselves.
                        config:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The data set's configuration.
                        split:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The data set's split; `train` by default.
                        revision:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The data set's branch, tag or commit.
                        promptColumn:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The column that holds the prompt or the conversation.
                        promptTemplate:
                          maxLength: 16384
                          minLength: 1
                          type: string
                          description: Builds each prompt from columns in place of `promptColumn`, such as `{passage} {question}`.
                            A list gives a line for each item; `{choices:A}` letters the lines, and `{choices:0}` or `{choices:1}`
                            numbers them.
                        answerColumn:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The column that holds the reference answer.
                        groupColumn:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The column that names each prompt's group, such as its passage or its conversation.
                            A group is held out whole, and the gap bound does not take its prompts as independent.
                        encoding:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The file's encoding, where it is not Unicode.
                        sheet:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The sheet of an `.xlsx` workbook; by default the first that has a column of prompts.
                        limit:
                          minimum: 1
                          type: integer
                          description: Use only this many, from the start.
                      x-kubernetes-validations:
                      - rule: '[has(self.file), has(self.dataset), has(self.inline)].filter(given, given).size() == 1'
                        message: give exactly one of file, dataset, inline
                    maxItems: 16
                    type: array
                    description: The sources of the evaluation prompts, joined in order. Without any, some prompts of `train`
                      are held out.
                  holdout:
                    minimum: 2
                    type: integer
                    description: The most held-out prompts to evaluate on, though a group is never split.
                    default: 200
                  holdoutShare:
                    maximum: 0.5
                    minimum: 0
                    type: number
                    description: The share of the prompts to hold out. Each stays on its side when others are added. With
                      0, `holdout` prompts are held out, but at most a quarter, and adding prompts changes which.
                    default: 0
                  system:
                    maxLength: 16384
                    type: string
                    description: A system message for prompts that have none.
                  keepSystemMessages:
                    type: boolean
                    description: Keep the system messages that the sources hold. With `false` they are dropped, and `system`
                      takes their place.
                    default: true
                  chatTemplate:
                    maxLength: 16384
                    minLength: 1
                    type: string
                    description: A Jinja chat template in place of the model's own, for training and for serving.
                  chatTemplateKwargs:
                    x-kubernetes-preserve-unknown-fields: true
                    type: object
                    description: 'Variables for the chat template, such as `enable_thinking: false`, for training and for
                      serving.'
                  stop:
                    items:
                      maxLength: 256
                      minLength: 1
                      type: string
                    maxItems: 4
                    type: array
                    description: Stop strings, for training and for serving. A response ends at the first one, which is cut
                      from its text.
                  tools:
                    type: boolean
                    description: Keep each row's tool definitions and its earlier tool calls and results, for the chat template.
                    default: false
                  parser:
                    enum:
                    - v1
                    - v2
                    - v3
                    type: string
                    description: Each corrects what the one before misreads, such as a table in a `.txt` file (`v2`) or JSON
                      saved as text (`v3`). Changed prompts mean retraining, so an earlier one reads as it always has, and
                      warns where they differ.
                    default: v1
                  maxTokens:
                    minimum: 1
                    type: integer
                    description: Prompts with more tokens than this are left out, with a warning that counts them.
                    default: 1024
              search:
                type: object
                description: Which weights (weightings of the objectives) are trained. A weight that was trained before is
                  never trained again.
                properties:
                  strategy:
                    enum:
                    - grid
                    - adaptive
                    - uniform
                    - random
                    - list
                    type: string
                    description: '`grid` trains a fixed grid, set by `mu` and `alpha`. `adaptive` chooses each weight from
                      the results so far. `uniform` spaces the weights evenly, `random` draws them, and `list` trains `weights`.'
                    default: grid
                  mu:
                    minimum: 0
                    exclusiveMinimum: true
                    maximum: 1
                    type: number
                    description: 'The grid''s spacing: neighbouring shares differ by a factor of 1 + mu. A smaller value gives
                      more weights.'
                    default: 0.5
                  alpha:
                    minimum: 0
                    exclusiveMinimum: true
                    maximum: 1
                    type: number
                    description: The grid's smallest share above zero, relative to the largest.
                    default: 0.2
                  maxRuns:
                    maximum: 2000
                    minimum: 1
                    type: integer
                    description: The most weights to try. A larger grid or list is refused; `uniform` and `random` take exactly
                      this many; `adaptive` stops here at the latest.
                    default: 32
                  targetGap:
                    maximum: 1
                    exclusiveMaximum: true
                    minimum: 0
                    exclusiveMinimum: true
                    type: number
                    description: '`adaptive` stops once the certified gap is this small. Without `selection.epsilon` and `maxPolicies`,
                      the survivors are also chosen to keep it.'
                  weights:
                    items:
                      items:
                        minimum: 0
                        type: number
                      maxItems: 16
                      minItems: 2
                      type: array
                    maxItems: 2000
                    type: array
                    description: One number per objective, in their order; they need not sum to 1.
                  seed:
                    maximum: 2147483647
                    minimum: 0
                    type: integer
                    description: Seeds `uniform` and `random`.
                    default: 0
                x-kubernetes-validations:
                - rule: self.strategy == 'list' || !has(self.weights) || size(self.weights) == 0
                  message: 'weights are used only with strategy: list; set that, or remove them'
                default: {}
              training:
                type: object
                description: What a training run does. Changing anything here except `oracle`, `joint` and `idleObjectives`
                  retrains the policies; with more `steps` and a constant schedule, they resume from where they ended.
                properties:
                  oracle:
                    enum:
                    - grpo
                    - joint
                    - mod
                    - none
                    - soup
                    type: string
                    description: 'How a weight becomes a policy. `grpo` trains each weight. `mod` and `soup` train one expert
                      per objective: `mod` mixes their logits, then trains the survivors with GRPO; `soup` merges their parameters.
                      `joint` trains every weight in one run. `none` trains nothing, and chooses among `policies`.'
                    default: grpo
                  method:
                    enum:
                    - lora
                    - full
                    type: string
                    description: Train an adapter, or every parameter.
                    default: lora
                  lora:
                    type: object
                    description: 'The adapter that `method: lora` trains.'
                    properties:
                      rank:
                        maximum: 512
                        minimum: 1
                        type: integer
                        description: The adapter's rank.
                        default: 16
                      alpha:
                        minimum: 1
                        type: integer
                        description: The update is scaled by alpha / rank.
                        default: 32
                      targetModules:
                        items:
                          maxLength: 1024
                          minLength: 1
                          type: string
                        maxItems: 32
                        type: array
                        description: The linear layers to adapt, such as `o_proj`; by default all but the output layer.
                      lastLayers:
                        minimum: 1
                        type: integer
                        description: Adapt only this many of the last blocks, which makes a step cheaper.
                    default: {}
                  joint:
                    type: object
                    description: 'For `oracle: joint`; the other oracles ignore it.'
                    properties:
                      cornerShare:
                        maximum: 1
                        minimum: 0
                        type: number
                        description: The share of the run's weights that are one objective alone. The others are uniform over
                          all weights.
                        default: 0.5
                      weightsPerStep:
                        minimum: 1
                        type: integer
                        description: The most weights in a step; by default each prompt has its own. vLLM holds an adapter
                          for each.
                      refineSteps:
                        minimum: 0
                        type: integer
                        description: Train each survivor this many steps further at its own weight, and serve that where it
                          measures better. Changing it keeps the joint run.
                        default: 0
                    default: {}
                  steps:
                    minimum: 1
                    type: integer
                    description: 'Optimiser steps in a run. With `oracle: joint` there is one run in all.'
                    default: 200
                  promptsPerStep:
                    minimum: 1
                    type: integer
                    description: Prompts in a step, over all GPUs.
                    default: 8
                  groupSize:
                    minimum: 2
                    type: integer
                    description: Responses sampled for each prompt.
                    default: 8
                  learningRate:
                    minimum: 0
                    exclusiveMinimum: true
                    type: number
                    description: AdamW's peak learning rate.
                    default: 1.0e-05
                  schedule:
                    enum:
                    - constant
                    - linear
                    - cosine
                    type: string
                    description: How the learning rate falls after the warm-up.
                    default: constant
                  warmupSteps:
                    minimum: 0
                    type: integer
                    description: Steps over which the learning rate rises from zero.
                    default: 0
                  beta:
                    minimum: 0
                    type: number
                    description: 'The KL penalty: the reward that a response loses for each nat of KL divergence from the
                      base model, in the units of `rewardScale`.'
                    default: 0.05
                  rewardScale:
                    enum:
                    - calibrated
                    - raw
                    - batch
                    type: string
                    description: '`calibrated` standardises each reward once, on the base model''s responses. `raw` leaves
                      it as it is. `batch` is the paper''s min-max within each batch; with it the certified gap is only an
                      estimate.'
                    default: calibrated
                  calibrationPrompts:
                    minimum: 2
                    type: integer
                    description: How many training prompts the base model answers to measure the scale of the rewards.
                    default: 128
                  idleObjectives:
                    enum:
                    - warn
                    - stop
                    type: string
                    description: What happens if calibration finds that an objective never differs between responses to a
                      prompt, and so can teach nothing. `stop` starts no run while one would train on it. Changing it retrains
                      nothing.
                    default: warn
                  maxTokens:
                    minimum: 1
                    type: integer
                    description: The most tokens in a response.
                    default: 256
                  stopTokenIds:
                    items:
                      minimum: 0
                      type: integer
                    maxItems: 16
                    type: array
                    description: More tokens that end a response, besides the model's own, in evaluation and serving too.
                  temperature:
                    minimum: 0
                    exclusiveMinimum: true
                    type: number
                    description: The sampling temperature.
                    default: 1.0
                  topK:
                    minimum: 0
                    type: integer
                    description: Sample among this many likeliest tokens; 0 for all.
                    default: 0
                  topP:
                    minimum: 0
                    exclusiveMinimum: true
                    maximum: 1
                    type: number
                    description: Sample among the likeliest tokens that hold this much probability.
                    default: 1.0
                  seed:
                    maximum: 2147483647
                    minimum: 0
                    type: integer
                    description: Seeds the adapter, the order of prompts and sampling.
                    default: 0
                x-kubernetes-validations:
                - rule: '!has(self.oracle) || self.oracle != ''joint'' || self.method == ''lora'''
                  message: 'oracle: joint trains LoRA factors; use method: lora, or another oracle'
                default: {}
              evaluation:
                type: object
                description: How every policy is measured. Changing it evaluates again and retrains nothing.
                properties:
                  samplesPerPrompt:
                    minimum: 1
                    type: integer
                    description: Responses to each evaluation prompt.
                    default: 1
                  maxTokens:
                    minimum: 1
                    type: integer
                    description: The most tokens in a response; by default as in training.
                  temperature:
                    minimum: 0
                    type: number
                    description: By default as in training. 0 decodes greedily, as the paper does with MOD.
                  seed:
                    maximum: 2147483647
                    minimum: 0
                    type: integer
                    description: Every policy is sampled with this seed.
                    default: 0
                  sampler:
                    enum:
                    - transformers
                    - vllm
                    - auto
                    type: string
                    description: What draws the responses, in calibration too. `auto` is `vllm` on a GPU that has room for
                      it.
                    default: transformers
                default: {}
              policies:
                items:
                  type: object
                  description: 'A policy that joins the pool without training: a model, a system message, or both.'
                  properties:
                    name:
                      maxLength: 48
                      pattern: ^[A-Za-z][A-Za-z0-9_.-]*$
                      type: string
                      description: Its id in status and in routes.
                    model:
                      type: object
                      description: A full model with the base model's tokenizer, or a LoRA adapter of the base model. By default
                        the base model.
                      properties:
                        name:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: A hub id or a folder. A relative folder starts beside the manifest, or on a cluster
                            in the store's claim.
                        revision:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: A branch, tag or commit on the hub. Whatever it names is pinned to a commit before
                            the first run.
                        trustRemoteCode:
                          type: boolean
                          description: Run the Python code that comes with the model.
                          default: false
                      required:
                      - name
                    system:
                      maxLength: 16384
                      minLength: 1
                      type: string
                      description: A system message for every request. It follows a prompt's or a caller's own.
                    endpoint:
                      type: object
                      description: A hosted model. It has no KL, so a pool with one compares all of its policies on rewards
                        alone.
                      properties:
                        url:
                          maxLength: 2048
                          pattern: ^https?://
                          type: string
                          description: The base of the API, such as `https://api.example.com/v1`.
                        model:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The model's name at that endpoint.
                        tokenSecret:
                          type: object
                          description: 'The API key. On one machine it is read from a variable named after the Secret: `PALM_SECRET_MY_KEY`
                            for `my-key`.'
                          properties:
                            name:
                              maxLength: 1024
                              minLength: 1
                              type: string
                              description: The Secret's name.
                            key:
                              maxLength: 1024
                              minLength: 1
                              type: string
                              description: The key that holds the value.
                              default: token
                          required:
                          - name
                        options:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                          description: More fields for each request, such as `chat_template_kwargs`. They replace PALM's own,
                            and null removes one.
                        version:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: Change this when the model behind the name changes. With a version, the URL can move
                            and results are kept.
                        concurrency:
                          maximum: 1024
                          minimum: 1
                          type: integer
                          description: The most requests at once from each training or evaluating process.
                          default: 16
                        timeoutSeconds:
                          minimum: 0
                          exclusiveMinimum: true
                          type: number
                          description: The wait for one reply.
                          default: 120.0
                        retries:
                          maximum: 20
                          minimum: 0
                          type: integer
                          description: Further tries after a time-out, a lost connection, a 429, a 5xx or a judge's unreadable
                            verdict.
                          default: 5
                      required:
                      - url
                      - model
                  required:
                  - name
                  x-kubernetes-validations:
                  - rule: has(self.model) || has(self.system) || has(self.endpoint)
                    message: give a policy a model, a system message or an endpoint
                  - rule: '!has(self.model) || !has(self.endpoint)'
                    message: give either model or endpoint, not both
                maxItems: 32
                type: array
                description: System messages, hosted models, and models or adapters that you already have. They are not trained.
              selection:
                type: object
                description: 'Which policies survive, that is, are kept and served. Changing it trains nothing, except that
                  `oracle: mod` and `training.joint.refineSteps` train any new survivor.'
                properties:
                  method:
                    enum:
                    - exact
                    - greedy
                    type: string
                    description: '`exact` considers every preference. `greedy` is the paper''s method, which considers only
                      the trained weights.'
                    default: exact
                  maxPolicies:
                    minimum: 1
                    type: integer
                    description: The most survivors. Without `epsilon`, the gap is made as small as this many allow.
                  epsilon:
                    maximum: 1
                    minimum: 0
                    type: number
                    description: Keep the fewest survivors with which no preference loses more than this fraction of the best
                      policy's measured value. If neither this nor `maxPolicies` is set, it is 0.05 for `exact` and `search.mu`
                      for `greedy`.
                  delta:
                    maximum: 1
                    minimum: 0
                    type: number
                    description: A loss that is allowed on top of `epsilon`, in the scale where each objective runs from 0
                      to 1.
                    default: 0.0
                  scale:
                    enum:
                    - pool
                    - front
                    type: string
                    description: The policies over which each objective is scaled from 0 to 1. `front` uses only the Pareto
                      front, so that one very bad run cannot stretch the scale and hide a gap.
                    default: pool
                  floors:
                    items:
                      type: object
                      description: The worst mean reward that a survivor may have on one objective.
                      properties:
                        objective:
                          maxLength: 48
                          pattern: ^[A-Za-z][A-Za-z0-9_.-]*$
                          type: string
                          description: The objective's name.
                        value:
                          type: number
                          description: 'In the reward''s own units: the least, or for an objective that is minimised, the
                            most.'
                        base:
                          type: boolean
                          description: The floor is the base model's mean reward on the same prompts.
                          default: false
                      required:
                      - objective
                      x-kubernetes-validations:
                      - rule: has(self.value) != self.base
                        message: 'give either value, or base: true'
                    maxItems: 32
                    type: array
                    description: Limits on mean rewards. A policy that misses one cannot survive, and counts in no gap. If
                      every policy misses one, the Portfolio fails.
                  includeBase:
                    type: boolean
                    description: The base model joins the pool, with the id `base`. If it survives, it gets a vLLM of its
                      own.
                    default: false
                  bound:
                    type: object
                    description: Evaluate in rounds of more and more prompts, until the gap bound meets a target. Without
                      this, every policy answers every evaluation prompt.
                    properties:
                      target:
                        minimum: 0
                        exclusiveMinimum: true
                        maximum: 1
                        type: number
                        description: 'The gap bound to reach: an additive loss, in the scale where each objective runs from
                          0 to 1.'
                      firstPrompts:
                        minimum: 10
                        type: integer
                        description: The prompts of the first round, which every policy answers. Adaptive search sees only
                          these.
                        default: 64
                      maxPrompts:
                        minimum: 10
                        type: integer
                        description: 'The budget: the most prompts that a policy answers. By default, all evaluation prompts.'
                    required:
                    - target
                  timeLimitSeconds:
                    minimum: 0
                    exclusiveMinimum: true
                    maximum: 600
                    type: number
                    description: After this, the best portfolio found is used, and reported as not proven best.
                    default: 10.0
                  exclude:
                    items:
                      maxLength: 1024
                      minLength: 1
                      type: string
                    maxItems: 2000
                    type: array
                    description: Ids of policies to leave out of the pool, such as collapsed ones.
                  allowPartial:
                    type: boolean
                    description: Select and serve even though some runs failed permanently.
                    default: false
                x-kubernetes-validations:
                - rule: self.method != 'greedy' || !has(self.maxPolicies)
                  message: 'the greedy cover cannot keep to maxPolicies; remove it, or use method: exact'
                default: {}
              jobs:
                type: object
                description: How runs are carried out. Changing it retrains nothing, and affects only runs that have not started.
                properties:
                  parallelism:
                    maximum: 1000
                    minimum: 1
                    type: integer
                    description: The most Jobs that train, derive or evaluate at once.
                    default: 1
                  gpus:
                    maximum: 64
                    minimum: 0
                    type: integer
                    description: GPUs in each training pod; 0 trains on the CPU. `palm run` takes up to this many of the GPUs
                      that it finds.
                    default: 1
                  gpuMemory:
                    minimum: 0
                    exclusiveMinimum: true
                    type: number
                    description: GiB on each GPU, such as 80. `palm validate` checks its estimate of the memory needed against
                      this.
                  nodes:
                    maximum: 256
                    minimum: 1
                    type: integer
                    description: Pods in one run. `palm run` uses one machine whatever this says.
                    default: 1
                  processes:
                    maximum: 64
                    minimum: 1
                    type: integer
                    description: Training processes in each pod; by default one for each GPU that trains.
                  zeroStage:
                    enum:
                    - 0
                    - 2
                    - 3
                    type: integer
                    description: DeepSpeed's ZeRO stage; 0 for plain data parallelism.
                    default: 0
                  rollouts:
                    enum:
                    - transformers
                    - vllm-colocate
                    - vllm-server
                    - auto
                    type: string
                    description: What samples responses in training. `vllm-server` gives vLLM the pod's last GPU, as in the
                      paper. `auto` is `vllm-colocate` for an adapter on a GPU that has room for it. Each draws other samples,
                      so a policy records which it was trained with.
                    default: transformers
                  colocateMemory:
                    maximum: 1
                    exclusiveMaximum: true
                    minimum: 0
                    exclusiveMinimum: true
                    type: number
                    description: The share of each GPU's memory that `vllm-colocate` takes, for a copy of the model and its
                      cache. `auto` takes what it needs.
                    default: 0.3
                  microBatchSize:
                    minimum: 1
                    type: integer
                    description: The most responses in one backward pass; lower it when memory runs out.
                    default: 16
                  samplingBatchSize:
                    minimum: 1
                    type: integer
                    description: The most responses that transformers samples at once. By default as many as the free memory
                      allows.
                  gradientCheckpointing:
                    type: boolean
                    description: Recompute activations in the backward pass, which is slower and needs less memory.
                    default: false
                  checkpointSeconds:
                    minimum: 0
                    type: number
                    description: Time between checkpoints. One is also written when a run is told to stop.
                    default: 600.0
                  keepLastCheckpoint:
                    type: boolean
                    description: 'Keep a finished run''s optimiser state, so that it can resume exactly if you raise `training.steps`
                      under `schedule: constant`. By default it is kept for LoRA, where it is small.'
                  reportTo:
                    items:
                      enum:
                      - mlflow
                      - tensorboard
                      - wandb
                      type: string
                    maxItems: 3
                    type: array
                    description: Trackers that get each run's curves, as with TRL's `report_to`.
                  retries:
                    maximum: 100
                    minimum: 0
                    type: integer
                    description: Further tries after a failure. Evictions and preemptions do not count.
                    default: 2
                  deadlineSeconds:
                    minimum: 1
                    type: integer
                    description: On a cluster, a Job fails if it takes longer than this for each of its policies.
                  queue:
                    maxLength: 1024
                    minLength: 1
                    type: string
                    description: A Kueue LocalQueue that admits the Jobs.
                  queuePriorityClass:
                    maxLength: 1024
                    minLength: 1
                    type: string
                    description: A Kueue WorkloadPriorityClass, which orders the Jobs in their queue and decides which are
                      preempted.
                  evaluation:
                    type: object
                    description: The Jobs that calibrate and evaluate. `palm run` evaluates in the workers that train, and
                      ignores this.
                    properties:
                      gpus:
                        maximum: 64
                        minimum: 0
                        type: integer
                        description: By default one, or none where `jobs.gpus` is 0. More are of use only to Python rewards
                          that load models.
                      policiesPerJob:
                        maximum: 64
                        minimum: 1
                        type: integer
                        description: The most policies in one Job. While runs wait to start, trained policies wait until they
                          fill a Job.
                        default: 8
                      pod:
                        type: object
                        description: A field that is set here replaces the same field of `jobs.pod`.
                        properties:
                          image:
                            maxLength: 1024
                            minLength: 1
                            type: string
                            description: The image to use in place of the chart's.
                          resources:
                            x-kubernetes-preserve-unknown-fields: true
                            type: object
                            description: The main container's requests and limits, besides GPUs.
                          gpuResource:
                            maxLength: 1024
                            minLength: 1
                            type: string
                            description: The resource that `gpus` asks for.
                            default: nvidia.com/gpu
                          nodeSelector:
                            additionalProperties:
                              type: string
                            type: object
                            description: Labels that the node must have.
                          tolerations:
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              type: object
                            type: array
                            description: Taints that the pod accepts.
                          priorityClassName:
                            maxLength: 1024
                            minLength: 1
                            type: string
                            description: The pod's priority class.
                          imagePullSecrets:
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              type: object
                            type: array
                            description: Secrets for a private registry.
                          env:
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              type: object
                            type: array
                            description: More environment variables for the main container.
                          volumes:
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              type: object
                            type: array
                            description: More volumes.
                          volumeMounts:
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              type: object
                            type: array
                            description: Where the main container mounts them.
                          override:
                            x-kubernetes-preserve-unknown-fields: true
                            type: object
                            description: A pod template (`metadata` and `spec`) merged in last. Lists of named items are merged
                              by name.
                        default: {}
                    default: {}
                  pod:
                    type: object
                    description: Settings for pods, written as in a Kubernetes pod. `palm run` and `palm serve` ignore them.
                    properties:
                      image:
                        maxLength: 1024
                        minLength: 1
                        type: string
                        description: The image to use in place of the chart's.
                      resources:
                        x-kubernetes-preserve-unknown-fields: true
                        type: object
                        description: The main container's requests and limits, besides GPUs.
                      gpuResource:
                        maxLength: 1024
                        minLength: 1
                        type: string
                        description: The resource that `gpus` asks for.
                        default: nvidia.com/gpu
                      nodeSelector:
                        additionalProperties:
                          type: string
                        type: object
                        description: Labels that the node must have.
                      tolerations:
                        items:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                        type: array
                        description: Taints that the pod accepts.
                      priorityClassName:
                        maxLength: 1024
                        minLength: 1
                        type: string
                        description: The pod's priority class.
                      imagePullSecrets:
                        items:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                        type: array
                        description: Secrets for a private registry.
                      env:
                        items:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                        type: array
                        description: More environment variables for the main container.
                      volumes:
                        items:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                        type: array
                        description: More volumes.
                      volumeMounts:
                        items:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                        type: array
                        description: Where the main container mounts them.
                      override:
                        x-kubernetes-preserve-unknown-fields: true
                        type: object
                        description: A pod template (`metadata` and `spec`) merged in last. Lists of named items are merged
                          by name.
                    default: {}
                default: {}
              storage:
                type: object
                description: Where checkpoints, policies and results are kept. It outlives the Portfolio, and Portfolios may
                  share it.
                properties:
                  claimName:
                    maxLength: 1024
                    minLength: 1
                    type: string
                    description: On a cluster, the PersistentVolumeClaim that every pod mounts; `palm-store` unless `url`
                      is given.
                  url:
                    maxLength: 1024
                    minLength: 1
                    type: string
                    description: An `s3://bucket/prefix` URL. Without it the store is the claim, or `.palm` beside the manifest.
                  credentialsSecret:
                    maxLength: 1024
                    minLength: 1
                    type: string
                    description: A Secret whose keys become the environment of whatever reads the store, such as `AWS_ACCESS_KEY_ID`.
                  modelCache:
                    type: boolean
                    description: On a cluster, a Job without a GPU downloads hub models once, to the claim, where Jobs and
                      vLLM read them. With `url` and no `claimName` there is no claim, and nothing is cached.
                    default: false
                default: {}
              serving:
                type: object
                description: vLLM for the survivors, and the router. Changing it retrains nothing.
                properties:
                  enabled:
                    type: boolean
                    description: Turn off to train and select only.
                    default: true
                  promotion:
                    enum:
                    - always
                    - if-not-worse
                    - manual
                    type: string
                    description: 'When a new release takes over: `always` at once, `if-not-worse` unless some preference is
                      clearly worse off or a survivor has collapsed, and `manual` once `release` names it.'
                    default: always
                  release:
                    minimum: 1
                    type: integer
                    description: 'Serve this release, whatever `promotion` says: to pin it, to roll back to it, or to overrule
                      a hold.'
                  canary:
                    type: object
                    description: A second release that serves a share of the callers. While it is named here, it is not promoted.
                    properties:
                      release:
                        minimum: 1
                        type: integer
                        description: Its number, as `palm releases` lists it.
                      percent:
                        maximum: 100
                        minimum: 0
                        type: number
                        description: The share of callers that it gets. The same caller always gets the same release.
                    required:
                    - release
                    - percent
                  log:
                    type: object
                    description: A sample of requests and their answers, kept in the store.
                    properties:
                      rate:
                        minimum: 0
                        exclusiveMinimum: true
                        maximum: 1
                        type: number
                        description: The share of requests that are kept.
                      retentionDays:
                        maximum: 3650
                        minimum: 1
                        type: integer
                        description: How long an entry is kept.
                        default: 30
                    required:
                    - rate
                  mode:
                    enum:
                    - dedicated
                    - shared
                    type: string
                    description: One vLLM for each survivor, or one for all LoRA adapters.
                    default: dedicated
                  gpus:
                    maximum: 64
                    minimum: 0
                    type: integer
                    description: GPUs for each vLLM, which is also its tensor parallelism; 0 serves on the CPU.
                    default: 1
                  replicas:
                    minimum: 1
                    type: integer
                    description: Pods for each vLLM. Without it there is one, and an autoscaler may own the number.
                  scaleToZero:
                    type: object
                    description: Stop a vLLM that gets no requests, and start it again when one wants it.
                    properties:
                      idleSeconds:
                        minimum: 1
                        type: integer
                        description: How long a vLLM is without requests before it stops.
                        default: 900
                      whileWaking:
                        enum:
                        - fallback
                        - wait
                        type: string
                        description: While a vLLM starts again, `fallback` answers with the next best policy that is up, and
                          `wait` holds the request. A request also waits when no policy is up, and when `router.fallback`
                          is off.
                        default: fallback
                      wakeSeconds:
                        maximum: 3600
                        minimum: 1
                        type: integer
                        description: The longest that a request waits for a policy to wake.
                        default: 600
                      keepDefault:
                        type: boolean
                        description: Never stop the survivor of the default preference, so that there is always one to answer.
                        default: false
                  rollout:
                    enum:
                    - start-first
                    - stop-first
                    type: string
                    description: '`start-first` loses no request but needs spare GPUs; `stop-first` frees the old ones first.'
                    default: start-first
                  maxModelLength:
                    minimum: 16
                    type: integer
                    description: vLLM's `--max-model-len`.
                  extraArgs:
                    items:
                      maxLength: 1024
                      minLength: 1
                      type: string
                    maxItems: 128
                    type: array
                    description: More arguments for vLLM.
                  frozenSeconds:
                    maximum: 3600
                    minimum: 3
                    type: integer
                    description: If vLLM has work but makes no progress for this long, its requests go elsewhere. After twice
                      as long it is restarted.
                    default: 30
                  probe:
                    type: boolean
                    description: Check that vLLM serves the policy that was evaluated, by its log-probabilities for a short
                      text, before routing to it.
                    default: true
                  addSystemMessage:
                    type: boolean
                    description: Give `prompts.system` to requests that have no system message, as the evaluation did.
                    default: false
                  defaultPreference:
                    additionalProperties:
                      minimum: 0
                      type: number
                    maxProperties: 16
                    minProperties: 1
                    type: object
                    description: The preference of a request whose `model` is the Portfolio's name; by default every objective
                      counts the same.
                  profiles:
                    items:
                      type: object
                      description: A named preference, which chat front ends offer as a model.
                      properties:
                        name:
                          maxLength: 48
                          pattern: ^[A-Za-z][A-Za-z0-9_.-]*$
                          type: string
                          description: What callers give as `model`.
                        preference:
                          additionalProperties:
                            minimum: 0
                            type: number
                          maxProperties: 16
                          minProperties: 1
                          type: object
                          description: A number for each objective that matters; they need not sum to 1.
                      required:
                      - name
                      - preference
                    maxItems: 64
                    type: array
                    description: Named preferences.
                  quiz:
                    type: boolean
                    description: Offer `/v1/quiz`, which finds a person's preference from a few picks. It shows callers evaluation
                      prompts.
                    default: false
                  apiKeySecret:
                    type: object
                    description: Keys that callers must give, one a line. On one machine they are read from `PALM_API_KEY`.
                    properties:
                      name:
                        maxLength: 1024
                        minLength: 1
                        type: string
                        description: The Secret's name.
                      key:
                        maxLength: 1024
                        minLength: 1
                        type: string
                        description: The key that holds the value.
                        default: token
                    required:
                    - name
                  networkPolicy:
                    type: boolean
                    description: Let only the router reach vLLM.
                    default: false
                  dryRun:
                    type: boolean
                    description: On a cluster, ask the API server before training whether it will admit the servers, and wait
                      while it refuses.
                    default: true
                  router:
                    type: object
                    description: The OpenAI-compatible endpoint in front of the survivors.
                    properties:
                      replicas:
                        minimum: 1
                        type: integer
                        description: Router pods. Without it there is one, and an autoscaler may own the number.
                      maxBodyBytes:
                        minimum: 1024
                        type: integer
                        description: Larger requests get a 413.
                        default: 4194304
                      fallback:
                        type: boolean
                        description: When a policy is down, answer with the next best; otherwise with a 503.
                        default: true
                      waitSeconds:
                        maximum: 600
                        minimum: 0
                        type: number
                        description: How long a request waits for a policy that is down.
                        default: 2.0
                      allowedOrigins:
                        items:
                          maxLength: 256
                          pattern: ^[A-Za-z][A-Za-z0-9+.-]*://[A-Za-z0-9_.:\[\]-]+/?$
                          type: string
                        maxItems: 64
                        type: array
                        description: Sites whose pages may call the router from a browser (CORS), each as `https://host` or
                          `http://host:port`.
                      pod:
                        type: object
                        description: Settings for pods, written as in a Kubernetes pod. `palm run` and `palm serve` ignore
                          them.
                        properties:
                          image:
                            maxLength: 1024
                            minLength: 1
                            type: string
                            description: The image to use in place of the chart's.
                          resources:
                            x-kubernetes-preserve-unknown-fields: true
                            type: object
                            description: The main container's requests and limits, besides GPUs.
                          gpuResource:
                            maxLength: 1024
                            minLength: 1
                            type: string
                            description: The resource that `gpus` asks for.
                            default: nvidia.com/gpu
                          nodeSelector:
                            additionalProperties:
                              type: string
                            type: object
                            description: Labels that the node must have.
                          tolerations:
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              type: object
                            type: array
                            description: Taints that the pod accepts.
                          priorityClassName:
                            maxLength: 1024
                            minLength: 1
                            type: string
                            description: The pod's priority class.
                          imagePullSecrets:
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              type: object
                            type: array
                            description: Secrets for a private registry.
                          env:
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              type: object
                            type: array
                            description: More environment variables for the main container.
                          volumes:
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              type: object
                            type: array
                            description: More volumes.
                          volumeMounts:
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              type: object
                            type: array
                            description: Where the main container mounts them.
                          override:
                            x-kubernetes-preserve-unknown-fields: true
                            type: object
                            description: A pod template (`metadata` and `spec`) merged in last. Lists of named items are merged
                              by name.
                        default: {}
                    default: {}
                  pod:
                    type: object
                    description: Settings for pods, written as in a Kubernetes pod. `palm run` and `palm serve` ignore them.
                    properties:
                      image:
                        maxLength: 1024
                        minLength: 1
                        type: string
                        description: The image to use in place of the chart's.
                      resources:
                        x-kubernetes-preserve-unknown-fields: true
                        type: object
                        description: The main container's requests and limits, besides GPUs.
                      gpuResource:
                        maxLength: 1024
                        minLength: 1
                        type: string
                        description: The resource that `gpus` asks for.
                        default: nvidia.com/gpu
                      nodeSelector:
                        additionalProperties:
                          type: string
                        type: object
                        description: Labels that the node must have.
                      tolerations:
                        items:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                        type: array
                        description: Taints that the pod accepts.
                      priorityClassName:
                        maxLength: 1024
                        minLength: 1
                        type: string
                        description: The pod's priority class.
                      imagePullSecrets:
                        items:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                        type: array
                        description: Secrets for a private registry.
                      env:
                        items:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                        type: array
                        description: More environment variables for the main container.
                      volumes:
                        items:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                        type: array
                        description: More volumes.
                      volumeMounts:
                        items:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                        type: array
                        description: Where the main container mounts them.
                      override:
                        x-kubernetes-preserve-unknown-fields: true
                        type: object
                        description: A pod template (`metadata` and `spec`) merged in last. Lists of named items are merged
                          by name.
                    default: {}
                x-kubernetes-validations:
                - rule: '!has(self.profiles) || self.profiles.all(a, self.profiles.exists_one(b, a.name.lowerAscii() == b.name.lowerAscii()))'
                  message: profiles must have different names (letter case does not count); rename one
                default: {}
              commonMetadata:
                type: object
                description: Labels and annotations for every object and pod that the operator creates. A change replaces
                  the pods that serve, and leaves running Jobs as they are.
                properties:
                  labels:
                    additionalProperties:
                      type: string
                    type: object
                    description: Such as those that the cluster's policies require.
                  annotations:
                    additionalProperties:
                      type: string
                    type: object
                    description: Such as settings for a service mesh.
                default: {}
              hubTokenSecret:
                type: object
                description: A Hugging Face token for gated models and data. On one machine, set `HF_TOKEN`.
                properties:
                  name:
                    maxLength: 1024
                    minLength: 1
                    type: string
                    description: The Secret's name.
                  key:
                    maxLength: 1024
                    minLength: 1
                    type: string
                    description: The key that holds the value.
                    default: token
                required:
                - name
              suspend:
                type: boolean
                description: On a cluster, stop running Jobs at a checkpoint and start no more. Serving goes on.
                default: false
              progressDeadlineSeconds:
                minimum: 1
                type: integer
                description: On a cluster, how long a wait for a node, a volume or a queue counts as progress. After that
                  the Portfolio is `Stalled`, and goes on waiting. The time does not run for Jobs while another of its Jobs
                  runs.
                default: 1800
            required:
            - objectives
            - prompts
            x-kubernetes-validations:
            - rule: '!has(self.objectives) || self.objectives.all(a, self.objectives.exists_one(b, a.name.lowerAscii() ==
                b.name.lowerAscii()))'
              message: objectives must have different names (letter case does not count); rename one
            - rule: '!has(self.policies) || self.policies.all(a, self.policies.exists_one(b, a.name.lowerAscii() == b.name.lowerAscii()))'
              message: policies must have different names (letter case does not count); rename one
            - rule: '!has(self.search.weights) || self.search.weights.all(w, size(w) == size(self.objectives))'
              message: 'search.weights: give each weight one number per objective'
            - rule: has(self.model) || (self.training.oracle == 'none' && has(self.policies) && self.policies.all(p, has(p.endpoint)))
              message: 'model: this field is required, unless training.oracle is none and every policy has an endpoint'
            - rule: (has(self.prompts.train) && size(self.prompts.train) > 0) || (self.training.oracle == 'none' && has(self.prompts.evaluation)
                && size(self.prompts.evaluation) > 0)
              message: 'prompts.train: this field is required, unless training.oracle is none and prompts.evaluation is given'
            - rule: self.training.oracle != 'none' || (has(self.policies) && size(self.policies) > 0)
              message: 'training.oracle: none trains nothing, so list the policies to choose from under policies'
            - rule: self.objectives.all(o, !has(o.startFrom) || (!has(o.expert) && self.training.oracle != 'mod' && has(self.policies)
                && self.policies.exists(p, p.name == o.startFrom && !has(p.model) && !has(p.endpoint))))
              message: 'objectives[].startFrom must name one of policies that has only a system message, and cannot go with
                an expert or oracle: mod'
            - rule: self.serving.mode != 'shared' || self.training.method == 'lora'
              message: 'serving.mode: shared serves LoRA adapters; use dedicated, or training.method: lora'
            - rule: '!self.serving.addSystemMessage || has(self.prompts.system)'
              message: serving.addSystemMessage adds prompts.system, which is not set; set it, or turn this off
            - rule: self.jobs.rollouts != 'vllm-server' || self.jobs.gpus != 1
              message: 'jobs.rollouts: vllm-server takes a GPU of its own; set jobs.gpus to 2 or more'
          status:
            type: object
            description: What the operator is doing, and what it has found. `palm status` adds every run's rewards.
            properties:
              verdict:
                type: object
                description: What `palm status` and the report start with. It is about the newest selection, which may be
                  held.
                properties:
                  advice:
                    type: string
                    description: What to serve.
                  ready:
                    type: boolean
                    description: Whether that is this selection.
                  gains:
                    items:
                      type: string
                    type: array
                    description: What it gains over the base model, the untrained policies and the release before it.
                  howSure:
                    type: string
                    description: What holds on new prompts.
                  nextStep:
                    type: string
                    description: With its command or field.
                required:
                - advice
                - ready
                - howSure
                - nextStep
              phase:
                enum:
                - Invalid
                - Preparing
                - Training
                - Suspended
                - Failed
                - Selected
                - Deploying
                - Serving
                type: string
                description: A summary for people; programs should read the conditions.
              reason:
                type: string
                description: 'In one word: why it is `Stalled`, or else the reason of `Ready`.'
              message:
                type: string
                description: What is going on, or what is wrong.
              observedGeneration:
                type: integer
                description: The generation of the spec that this is about.
              release:
                type: string
                description: The releases in a few words, such as `2`, `1 (2 held)` or `1 (2 at 10%)`.
              releases:
                type: object
                description: Which releases serve. `palm releases portfolio/NAME` lists them all.
                properties:
                  serving:
                    type: integer
                    description: The one that gets the callers.
                  canary:
                    type: integer
                    description: The one that gets `canaryPercent` of them instead.
                  canaryPercent:
                    type: number
                    description: As in `serving.canary.percent`.
                  held:
                    type: integer
                    description: The newest, if it is kept from serving. The condition `ReleaseHeld` says why.
                  newest:
                    type: integer
                    description: The last that was published.
              trained:
                type: string
                description: Finished runs and expected runs, such as `17/17`.
              policies:
                type: integer
                description: The number of survivors.
              bound:
                type: string
                description: 'The gap bound, rounded up: with 95% confidence, no preference loses more on new prompts. `none`
                  where the scores allow no bound.'
              gap:
                type: string
                description: 'The multiplicative pool gap: the largest fraction of the best policy''s measured value that
                  any preference loses. The certified gap is under `gaps`.'
              endpoint:
                type: string
                description: The router's OpenAI-compatible base URL inside the cluster.
              runs:
                type: object
                description: The runs by state.
                properties:
                  total:
                    type: integer
                    description: The runs expected; for an unfinished adaptive search, its budget.
                  finished:
                    type: integer
                    description: Trained and evaluated.
                  running:
                    type: integer
                    description: With a Job that trains, whose pod may still be waiting for a node.
                  evaluating:
                    type: integer
                    description: Trained, and waiting for their evaluation or in it.
                  pending:
                    type: integer
                    description: Not started.
                  failed:
                    type: integer
                    description: Failed, with no retries left.
              estimate:
                type: string
                description: 'The cost of the last edit that needed a GPU: what the store had, what was left to do, and which
                  fields caused that.'
              failures:
                items:
                  type: object
                  description: A run whose retries are spent.
                  properties:
                    id:
                      type: string
                      description: The policy that it was to make, or the step before the runs that failed.
                    label:
                      type: string
                      description: What people read for it, such as `67% brevity + 33% detail`, with its id.
                    weight:
                      items:
                        type: number
                      type: array
                      description: What it was to be trained for.
                    reason:
                      type: string
                      description: The cause, in one word.
                    message:
                      type: string
                      description: What the worker or Kubernetes said.
                  required:
                  - id
                  - reason
                  - message
                type: array
                description: The first 10 failed runs.
              survivors:
                items:
                  type: object
                  description: A policy of the portfolio.
                  properties:
                    id:
                      type: string
                      description: Always means the same parameters. Callers can give it as `model`.
                    name:
                      type: string
                      description: What it is good at, such as `mostly-brevity`. Callers can give this as `model` too.
                    weight:
                      items:
                        type: number
                      type: array
                      description: What it was trained for, in the order of the objectives.
                    rewards:
                      additionalProperties:
                        type: number
                      type: object
                      description: Its mean reward on each objective, on the evaluation prompts.
                    kl:
                      type: number
                      description: Its mean KL from the base model, in nats per response.
                    share:
                      type: number
                      description: The part of all preferences for which it is the best survivor.
                    collapse:
                      type: string
                      description: What is wrong with its answers, if they have collapsed.
                    endpoint:
                      type: string
                      description: The URL of its vLLM, behind the router.
                    ready:
                      type: boolean
                      description: Whether every router reaches it.
                    asleep:
                      type: boolean
                      description: Its vLLM is scaled to zero for lack of requests, or is starting again.
                  required:
                  - id
                  - rewards
                  - share
                type: array
                description: The survivors of the release that serves; of more than 64, those that serve most.
              gaps:
                type: object
                description: What the worst-served preference loses, with values min-max scaled as `selection.scale` says.
                properties:
                  deltaBound:
                    type: number
                    description: 'The gap bound: with `confidence`, no preference loses more than this on new prompts, additively,
                      against the best policy of the pool. The verdict says why it is missing.'
                  confidence:
                    type: number
                    description: 0.95, over the choice of prompts and the sampling of answers.
                  prompts:
                    type: integer
                    description: How many prompts the survivors have answered.
                  target:
                    type: number
                    description: '`selection.bound.target`.'
                  promptsNeeded:
                    type: integer
                    description: About how many prompts a missed target needs; absent if the measured gap is above it too.
                  poolEpsilon:
                    type: number
                    description: The multiplicative gap against the best of all measured policies.
                  poolDelta:
                    type: number
                    description: The additive gap against the best of all measured policies.
                  worstWeight:
                    items:
                      type: number
                    type: array
                    description: The preference at which the multiplicative pool gap is largest.
                  proven:
                    type: boolean
                    description: Whether it is proven that no other choice from this pool does better.
                  certifiedEpsilon:
                    type: number
                    description: The multiplicative gap against any policy, if each run found its optimum.
                  certifiedDelta:
                    type: number
                    description: The additive gap against any policy, if each run found its optimum.
                  certifiedIsEstimate:
                    type: boolean
                    description: True if the runs cannot have found their optimum, so that the certified gap is only an estimate.
                      `palm status --details` says why.
                  contradiction:
                    type: number
                    description: The most by which another policy beats a run at that run's own weight. The certified gap
                      assumes that this is 0.
                  bySize:
                    items:
                      type: number
                    type: array
                    description: The smallest multiplicative pool gap found for one survivor, for two, and so on.
                required:
                - poolEpsilon
                - poolDelta
                - worstWeight
                - proven
              gains:
                type: object
                description: What the portfolio gains over the base model, the untrained policies and the best single policy.
                properties:
                  overBase:
                    type: object
                    description: The gain over the base model, with 95% intervals.
                    properties:
                      worst:
                        type: object
                        description: For the preference that gains least.
                        properties:
                          value:
                            type: number
                            description: As measured.
                          low:
                            type: number
                            description: The interval's lower end.
                          high:
                            type: number
                            description: The interval's upper end.
                        required:
                        - value
                        - low
                        - high
                      average:
                        type: object
                        description: Over all preferences.
                        properties:
                          value:
                            type: number
                            description: As measured.
                          low:
                            type: number
                            description: The interval's lower end.
                          high:
                            type: number
                            description: The interval's upper end.
                        required:
                        - value
                        - low
                        - high
                      best:
                        type: object
                        description: For the preference that gains most.
                        properties:
                          value:
                            type: number
                            description: As measured.
                          low:
                            type: number
                            description: The interval's lower end.
                          high:
                            type: number
                            description: The interval's upper end.
                        required:
                        - value
                        - low
                        - high
                    required:
                    - worst
                    - average
                    - best
                  overUntrained:
                    type: object
                    description: 'What training bought: the gain over the best untrained policy for each preference, with
                      95% intervals.'
                    properties:
                      worst:
                        type: object
                        description: For the preference that gains least.
                        properties:
                          value:
                            type: number
                            description: As measured.
                          low:
                            type: number
                            description: The interval's lower end.
                          high:
                            type: number
                            description: The interval's upper end.
                        required:
                        - value
                        - low
                        - high
                      average:
                        type: object
                        description: Over all preferences.
                        properties:
                          value:
                            type: number
                            description: As measured.
                          low:
                            type: number
                            description: The interval's lower end.
                          high:
                            type: number
                            description: The interval's upper end.
                        required:
                        - value
                        - low
                        - high
                      best:
                        type: object
                        description: For the preference that gains most.
                        properties:
                          value:
                            type: number
                            description: As measured.
                          low:
                            type: number
                            description: The interval's lower end.
                          high:
                            type: number
                            description: The interval's upper end.
                        required:
                        - value
                        - low
                        - high
                    required:
                    - worst
                    - average
                    - best
                  overBestSingle:
                    type: object
                    description: The gain over `bestSingle`, with 95% intervals.
                    properties:
                      worst:
                        type: object
                        description: For the preference that gains least.
                        properties:
                          value:
                            type: number
                            description: As measured.
                          low:
                            type: number
                            description: The interval's lower end.
                          high:
                            type: number
                            description: The interval's upper end.
                        required:
                        - value
                        - low
                        - high
                      average:
                        type: object
                        description: Over all preferences.
                        properties:
                          value:
                            type: number
                            description: As measured.
                          low:
                            type: number
                            description: The interval's lower end.
                          high:
                            type: number
                            description: The interval's upper end.
                        required:
                        - value
                        - low
                        - high
                      best:
                        type: object
                        description: For the preference that gains most.
                        properties:
                          value:
                            type: number
                            description: As measured.
                          low:
                            type: number
                            description: The interval's lower end.
                          high:
                            type: number
                            description: The interval's upper end.
                        required:
                        - value
                        - low
                        - high
                    required:
                    - worst
                    - average
                    - best
                  bestSingle:
                    type: string
                    description: The policy that is best for the average preference.
              perplexity:
                type: number
                description: 'The effective number of survivors: the exponential of the entropy of their shares.'
              stopReason:
                type: string
                description: Why an adaptive search stopped.
              gpuSeconds:
                type: integer
                description: GPUs times running time, over this Portfolio's ended training pods, failed and evicted ones included.
              warnings:
                items:
                  type: string
                type: array
                description: The first 10 warnings. Read them before you rely on the portfolio.
              conditions:
                items:
                  type: object
                  description: One aspect of the Portfolio's state.
                  properties:
                    type:
                      type: string
                      description: '`Ready`: the router answers for every survivor of the release that the spec has serve.
                        `Selected`: the runs are finished and the survivors chosen. `ReleaseHeld`: the newest release is kept
                        from serving. `Available`: the router answers for what it serves, which may be an earlier portfolio.
                        `Stalled`: something needs attention. `Degraded`: a run failed or a survivor has collapsed.'
                    status:
                      enum:
                      - 'True'
                      - 'False'
                      - Unknown
                      type: string
                      description: Whether it holds.
                    reason:
                      type: string
                      description: The cause, in one word.
                    message:
                      type: string
                      description: The cause, and what to do about it.
                    observedGeneration:
                      type: integer
                      description: The generation of the spec that this is about.
                    lastTransitionTime:
                      type: string
                      description: When `status` last changed.
                  required:
                  - type
                  - status
                  - reason
                  - message
                  - observedGeneration
                  - lastTransitionTime
                type: array
                description: '`Ready`, `Selected`, `Available`, `Stalled`, `Degraded` and `ReleaseHeld`.'
            default:
              observedGeneration: -1
        x-kubernetes-validations:
        - rule: self.metadata.name.matches('^[a-z]([a-z0-9-]*[a-z0-9])?$') && size(self.metadata.name) <= 63
          message: 'metadata.name also names a Service: use at most 63 lower-case letters, digits and ''-'', starting with
            a letter'
  - name: v1beta1
    served: true
    storage: false
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Phase
      type: string
      jsonPath: .status.phase
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
    - name: Reason
      type: string
      jsonPath: .status.reason
    - name: Release
      type: string
      jsonPath: .status.release
    - name: Trained
      type: string
      jsonPath: .status.trained
    - name: Policies
      type: integer
      jsonPath: .status.policies
    - name: Bound
      type: string
      jsonPath: .status.bound
    - name: Gap
      type: string
      jsonPath: .status.gap
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    schema:
      openAPIV3Schema:
        type: object
        description: A small set of language models that holds a near-optimal one for every weighting of the objectives.
        required:
        - spec
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            type: object
          spec:
            type: object
            description: A model, the objectives that its users weigh differently, and how to train, prune and serve it.
            properties:
              model:
                type: object
                description: The model that every policy starts from, or a LoRA adapter, which is merged into its base. Without
                  a chat template, it needs `prompts.chatTemplate`. Leave it out if every policy is hosted and nothing is
                  trained.
                properties:
                  name:
                    maxLength: 1024
                    minLength: 1
                    type: string
                    description: A hub id or a folder. A relative folder starts beside the manifest, or on a cluster in the
                      store's claim.
                  revision:
                    maxLength: 1024
                    minLength: 1
                    type: string
                    description: A branch, tag or commit on the hub. Whatever it names is pinned to a commit before the first
                      run.
                  trustRemoteCode:
                    type: boolean
                    description: Run the Python code that comes with the model.
                    default: false
                required:
                - name
              objectives:
                items:
                  type: object
                  description: One thing that users may want more or less of.
                  properties:
                    name:
                      maxLength: 48
                      pattern: ^[A-Za-z][A-Za-z0-9_.-]*$
                      type: string
                      description: How preferences, status and metrics name it. Renaming retrains nothing.
                    direction:
                      enum:
                      - maximize
                      - minimize
                      type: string
                      description: '`minimize` for a cost.'
                      default: maximize
                    builtin:
                      type: object
                      description: A reward that comes with PALM.
                      properties:
                        name:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The built-in reward's name; docs/reference/rewards.md lists them.
                        options:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                          description: The reward's own settings.
                      required:
                      - name
                    model:
                      type: object
                      description: A reward model or a classifier.
                      properties:
                        name:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: A hub id or a folder. A relative folder starts beside the manifest, or on a cluster
                            in the store's claim.
                        revision:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: A branch, tag or commit on the hub. Whatever it names is pinned to a commit before
                            the first run.
                        trustRemoteCode:
                          type: boolean
                          description: Run the Python code that comes with the model.
                          default: false
                        format:
                          enum:
                          - auto
                          - chat
                          - beaver
                          - pair
                          - question-answer
                          - response
                          type: string
                          description: 'What the model reads: its chat template, Beaver''s transcript, a `Human:` transcript
                            paired with the response, the plain question paired with it (for cross-encoders), or the response
                            alone. `auto` knows the paper''s models, and otherwise needs a chat template.'
                          default: auto
                        label:
                          maxLength: 1024
                          minLength: 1
                          x-kubernetes-int-or-string: true
                          description: The label that is scored, by name or by number; needed where the model has several.
                        score:
                          enum:
                          - logit
                          - probability
                          type: string
                          description: '`probability` is the softmax over the labels, or the sigmoid for a single label or
                            independent ones.'
                          default: logit
                        maxTokens:
                          minimum: 8
                          type: integer
                          description: Longer inputs are cut. By default, the model's own limit.
                        batchSize:
                          minimum: 1
                          type: integer
                          description: Responses scored at once. Changing it retrains nothing.
                          default: 16
                        base:
                          type: object
                          description: For a LoRA adapter, the model that it adapts, in place of the one that the adapter
                            names.
                          properties:
                            name:
                              maxLength: 1024
                              minLength: 1
                              type: string
                              description: A hub id or a folder. A relative folder starts beside the manifest, or on a cluster
                                in the store's claim.
                            revision:
                              maxLength: 1024
                              minLength: 1
                              type: string
                              description: A branch, tag or commit on the hub. Whatever it names is pinned to a commit before
                                the first run.
                            trustRemoteCode:
                              type: boolean
                              description: Run the Python code that comes with the model.
                              default: false
                          required:
                          - name
                      required:
                      - name
                    python:
                      type: object
                      description: A Python function with the signature of TRL's reward functions.
                      properties:
                        function:
                          maxLength: 1024
                          pattern: ^[^:]+:[A-Za-z_][A-Za-z0-9_]*$
                          type: string
                          description: '`package.module:function`, or `file.py:function`.'
                        configMap:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: On a cluster, the ConfigMap that holds the file.
                        options:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                          description: Keyword arguments for the function, or for the class or factory that makes it.
                        arguments:
                          enum:
                          - palm
                          - trl
                          - trl-chat
                          type: string
                          description: '`trl` calls the function as GRPOTrainer does: with every column of the prompts, with
                            text where the prompts are text, and allowing None. `trl-chat` is the same, but always with messages.
                            `palm` gives messages and the answer.'
                          default: trl
                      required:
                      - function
                    http:
                      type: object
                      description: A scoring service, so that one large reward model can serve every run.
                      properties:
                        url:
                          maxLength: 2048
                          pattern: ^https?://
                          type: string
                          description: Where batches of prompts and responses are posted.
                        version:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: Your name for what the service runs. PALM cannot see when its scores change, so change
                            this when they do. With a version, the URL can move without retraining.
                        tokenSecret:
                          type: object
                          description: 'A bearer token. On one machine it is read from a variable named after the Secret:
                            `PALM_SECRET_MY_KEY` for `my-key`.'
                          properties:
                            name:
                              maxLength: 1024
                              minLength: 1
                              type: string
                              description: The Secret's name.
                            key:
                              maxLength: 1024
                              minLength: 1
                              type: string
                              description: The key that holds the value.
                              default: token
                          required:
                          - name
                        timeoutSeconds:
                          minimum: 0
                          exclusiveMinimum: true
                          type: number
                          description: The wait for one batch.
                          default: 60.0
                        retries:
                          maximum: 20
                          minimum: 0
                          type: integer
                          description: Further tries after a time-out, a lost connection, a 429 or a 5xx.
                          default: 3
                        batchSize:
                          minimum: 1
                          type: integer
                          description: Responses in one request.
                          default: 64
                      required:
                      - url
                    judge:
                      type: object
                      description: A language model that judges each response, behind an OpenAI-compatible endpoint.
                      properties:
                        url:
                          maxLength: 2048
                          pattern: ^https?://
                          type: string
                          description: The base of the API, such as `https://api.example.com/v1`.
                        model:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The model's name at that endpoint.
                        tokenSecret:
                          type: object
                          description: 'The API key. On one machine it is read from a variable named after the Secret: `PALM_SECRET_MY_KEY`
                            for `my-key`.'
                          properties:
                            name:
                              maxLength: 1024
                              minLength: 1
                              type: string
                              description: The Secret's name.
                            key:
                              maxLength: 1024
                              minLength: 1
                              type: string
                              description: The key that holds the value.
                              default: token
                          required:
                          - name
                        options:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                          description: More fields for each request, such as `chat_template_kwargs`. They replace PALM's own,
                            and null removes one.
                        version:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: Change this when the model behind the name changes. With a version, the URL can move
                            and results are kept.
                        concurrency:
                          maximum: 1024
                          minimum: 1
                          type: integer
                          description: The most requests at once from each training or evaluating process.
                          default: 16
                        timeoutSeconds:
                          minimum: 0
                          exclusiveMinimum: true
                          type: number
                          description: The wait for one reply.
                          default: 120.0
                        retries:
                          maximum: 20
                          minimum: 0
                          type: integer
                          description: Further tries after a time-out, a lost connection, a 429, a 5xx or a judge's unreadable
                            verdict.
                          default: 5
                        criterion:
                          maxLength: 8192
                          minLength: 1
                          type: string
                          description: What to judge, in plain words.
                        choices:
                          items:
                            maxLength: 256
                            minLength: 1
                            type: string
                          maxItems: 10
                          minItems: 2
                          type: array
                          description: The possible verdicts. The first scores 0 and the last 1, with even steps between.
                          default:
                          - 'No'
                          - 'Yes'
                        useReference:
                          type: boolean
                          description: Show the judge the prompt's reference answer.
                          default: false
                        maxTokens:
                          minimum: 1
                          type: integer
                          description: The judge's longest reply, with any thought.
                          default: 1024
                        blockedScore:
                          maximum: 1
                          minimum: 0
                          type: number
                          description: The score of a response that the endpoint's content filter blocks; without it, one
                            such response fails the task. Setting it to the worst score retrains nothing.
                      required:
                      - url
                      - model
                      - criterion
                      x-kubernetes-validations:
                      - rule: '!has(self.choices) || self.choices.all(a, self.choices.exists_one(b, a.lowerAscii() == b.lowerAscii()))'
                        message: choices must differ from each other (letter case does not count); remove one
                    reads:
                      enum:
                      - response
                      - answer
                      type: string
                      description: '`answer` hides a reasoning model''s thought, such as its `<think>` block, from the reward.
                        A thought that never ends leaves an empty answer.'
                      default: response
                    thoughtMarkers:
                      items:
                        maxLength: 1024
                        minLength: 1
                        type: string
                      maxItems: 2
                      minItems: 2
                      type: array
                      description: What opens and what closes a thought, where that is not `<think>` or another form that
                        PALM knows.
                    expert:
                      type: object
                      description: A model or LoRA adapter already trained for this objective alone; it takes the place of
                        that run.
                      properties:
                        name:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: A hub id or a folder. A relative folder starts beside the manifest, or on a cluster
                            in the store's claim.
                        revision:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: A branch, tag or commit on the hub. Whatever it names is pinned to a commit before
                            the first run.
                        trustRemoteCode:
                          type: boolean
                          description: Run the Python code that comes with the model.
                          default: false
                      required:
                      - name
                    startFrom:
                      maxLength: 48
                      pattern: ^[A-Za-z][A-Za-z0-9_.-]*$
                      type: string
                      description: One of `policies` that is only a system message. Weights that give this objective two thirds
                        or more are trained, evaluated and served with it. Changing it retrains the runs that use it.
                  required:
                  - name
                  x-kubernetes-validations:
                  - rule: '[has(self.builtin), has(self.model), has(self.python), has(self.http), has(self.judge)].filter(given,
                      given).size() == 1'
                    message: give exactly one of builtin, model, python, http, judge
                  - rule: '!has(self.thoughtMarkers) || self.reads == ''answer'''
                    message: 'thoughtMarkers has no effect without reads: answer; add that'
                maxItems: 16
                minItems: 2
                type: array
                description: Two or more things that users weigh against each other.
              prompts:
                type: object
                description: The prompts for training and for evaluation. No prompt is used for both.
                properties:
                  train:
                    items:
                      type: object
                      description: Where prompts come from. Common shapes are recognised without settings.
                      properties:
                        file:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: A path or an `s3://` URL. A relative path starts beside the manifest, or on a cluster
                            in the store's claim.
                        dataset:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: A data set on the Hugging Face hub.
                        inline:
                          items:
                            minLength: 1
                            type: string
                          maxItems: 5000
                          minItems: 1
                          type: array
                          description: The prompts themselves.
                        config:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The data set's configuration.
                        split:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The data set's split; `train` by default.
                        revision:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The data set's branch, tag or commit.
                        promptColumn:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The column that holds the prompt or the conversation.
                        promptTemplate:
                          maxLength: 16384
                          minLength: 1
                          type: string
                          description: Builds each prompt from columns in place of `promptColumn`, such as `{passage} {question}`.
                            A list gives a line for each item; `{choices:A}` letters the lines, and `{choices:0}` or `{choices:1}`
                            numbers them.
                        answerColumn:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The column that holds the reference answer.
                        groupColumn:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The column that names each prompt's group, such as its passage or its conversation.
                            A group is held out whole, and the gap bound does not take its prompts as independent.
                        encoding:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The file's encoding, where it is not Unicode.
                        sheet:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The sheet of an `.xlsx` workbook; by default the first that has a column of prompts.
                        limit:
                          minimum: 1
                          type: integer
                          description: Use only this many, from the start.
                      x-kubernetes-validations:
                      - rule: '[has(self.file), has(self.dataset), has(self.inline)].filter(given, given).size() == 1'
                        message: give exactly one of file, dataset, inline
                    maxItems: 16
                    type: array
                    description: 'The sources of the training prompts, joined in order. Only `training.oracle: none` does
                      without them.'
                  evaluation:
                    items:
                      type: object
                      description: Where prompts come from. Common shapes are recognised without settings.
                      properties:
                        file:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: A path or an `s3://` URL. A relative path starts beside the manifest, or on a cluster
                            in the store's claim.
                        dataset:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: A data set on the Hugging Face hub.
                        inline:
                          items:
                            minLength: 1
                            type: string
                          maxItems: 5000
                          minItems: 1
                          type: array
                          description: The prompts themselves.
                        config:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The data set's configuration.
                        split:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The data set's split; `train` by default.
                        revision:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The data set's branch, tag or commit.
                        promptColumn:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The column that holds the prompt or the conversation.
                        promptTemplate:
                          maxLength: 16384
                          minLength: 1
                          type: string
                          description: Builds each prompt from columns in place of `promptColumn`, such as `{passage} {question}`.
                            A list gives a line for each item; `{choices:A}` letters the lines, and `{choices:0}` or `{choices:1}`
                            numbers them.
                        answerColumn:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The column that holds the reference answer.
                        groupColumn:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The column that names each prompt's group, such as its passage or its conversation.
                            A group is held out whole, and the gap bound does not take its prompts as independent.
                        encoding:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The file's encoding, where it is not Unicode.
                        sheet:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The sheet of an `.xlsx` workbook; by default the first that has a column of prompts.
                        limit:
                          minimum: 1
                          type: integer
                          description: Use only this many, from the start.
                      x-kubernetes-validations:
                      - rule: '[has(self.file), has(self.dataset), has(self.inline)].filter(given, given).size() == 1'
                        message: give exactly one of file, dataset, inline
                    maxItems: 16
                    type: array
                    description: The sources of the evaluation prompts, joined in order. Without any, some prompts of `train`
                      are held out.
                  holdout:
                    minimum: 2
                    type: integer
                    description: The most held-out prompts to evaluate on, though a group is never split.
                    default: 2000
                  holdoutShare:
                    maximum: 0.5
                    minimum: 0
                    type: number
                    description: The share of the prompts to hold out. Each stays on its side when others are added. With
                      0, `holdout` prompts are held out, but at most a quarter, and adding prompts changes which.
                    default: 0.2
                  system:
                    maxLength: 16384
                    type: string
                    description: A system message for prompts that have none.
                  keepSystemMessages:
                    type: boolean
                    description: Keep the system messages that the sources hold. With `false` they are dropped, and `system`
                      takes their place.
                    default: true
                  chatTemplate:
                    maxLength: 16384
                    minLength: 1
                    type: string
                    description: A Jinja chat template in place of the model's own, for training and for serving.
                  chatTemplateKwargs:
                    x-kubernetes-preserve-unknown-fields: true
                    type: object
                    description: 'Variables for the chat template, such as `enable_thinking: false`, for training and for
                      serving.'
                  stop:
                    items:
                      maxLength: 256
                      minLength: 1
                      type: string
                    maxItems: 4
                    type: array
                    description: Stop strings, for training and for serving. A response ends at the first one, which is cut
                      from its text.
                  tools:
                    type: boolean
                    description: Keep each row's tool definitions and its earlier tool calls and results, for the chat template.
                    default: false
                  parser:
                    enum:
                    - v1
                    - v2
                    - v3
                    type: string
                    description: Each corrects what the one before misreads, such as a table in a `.txt` file (`v2`) or JSON
                      saved as text (`v3`). Changed prompts mean retraining, so an earlier one reads as it always has, and
                      warns where they differ.
                    default: v3
                  maxTokens:
                    minimum: 1
                    type: integer
                    description: Prompts with more tokens than this are left out, with a warning that counts them.
                    default: 1024
              search:
                type: object
                description: Which weights (weightings of the objectives) are trained. A weight that was trained before is
                  never trained again.
                properties:
                  strategy:
                    enum:
                    - grid
                    - adaptive
                    - uniform
                    - random
                    - list
                    type: string
                    description: '`grid` trains a fixed grid, set by `mu` and `alpha`. `adaptive` chooses each weight from
                      the results so far. `uniform` spaces the weights evenly, `random` draws them, and `list` trains `weights`.'
                    default: grid
                  mu:
                    minimum: 0
                    exclusiveMinimum: true
                    maximum: 1
                    type: number
                    description: 'The grid''s spacing: neighbouring shares differ by a factor of 1 + mu. A smaller value gives
                      more weights.'
                    default: 0.5
                  alpha:
                    minimum: 0
                    exclusiveMinimum: true
                    maximum: 1
                    type: number
                    description: The grid's smallest share above zero, relative to the largest.
                    default: 0.2
                  maxRuns:
                    maximum: 2000
                    minimum: 1
                    type: integer
                    description: The most weights to try. A larger grid or list is refused; `uniform` and `random` take exactly
                      this many; `adaptive` stops here at the latest.
                    default: 32
                  targetGap:
                    maximum: 1
                    exclusiveMaximum: true
                    minimum: 0
                    exclusiveMinimum: true
                    type: number
                    description: '`adaptive` stops once the certified gap is this small. Without `selection.epsilon` and `maxPolicies`,
                      the survivors are also chosen to keep it.'
                  weights:
                    items:
                      items:
                        minimum: 0
                        type: number
                      maxItems: 16
                      minItems: 2
                      type: array
                    maxItems: 2000
                    type: array
                    description: One number per objective, in their order; they need not sum to 1.
                  seed:
                    maximum: 2147483647
                    minimum: 0
                    type: integer
                    description: Seeds `uniform` and `random`.
                    default: 0
                x-kubernetes-validations:
                - rule: self.strategy == 'list' || !has(self.weights) || size(self.weights) == 0
                  message: 'weights are used only with strategy: list; set that, or remove them'
                default: {}
              training:
                type: object
                description: What a training run does. Changing anything here except `oracle`, `joint` and `idleObjectives`
                  retrains the policies; with more `steps` and a constant schedule, they resume from where they ended.
                properties:
                  oracle:
                    enum:
                    - grpo
                    - joint
                    - mod
                    - none
                    - soup
                    type: string
                    description: 'How a weight becomes a policy. `grpo` trains each weight. `mod` and `soup` train one expert
                      per objective: `mod` mixes their logits, then trains the survivors with GRPO; `soup` merges their parameters.
                      `joint` trains every weight in one run. `none` trains nothing, and chooses among `policies`.'
                    default: grpo
                  method:
                    enum:
                    - lora
                    - full
                    type: string
                    description: Train an adapter, or every parameter.
                    default: lora
                  lora:
                    type: object
                    description: 'The adapter that `method: lora` trains.'
                    properties:
                      rank:
                        maximum: 512
                        minimum: 1
                        type: integer
                        description: The adapter's rank.
                        default: 16
                      alpha:
                        minimum: 1
                        type: integer
                        description: The update is scaled by alpha / rank.
                        default: 32
                      targetModules:
                        items:
                          maxLength: 1024
                          minLength: 1
                          type: string
                        maxItems: 32
                        type: array
                        description: The linear layers to adapt, such as `o_proj`; by default all but the output layer.
                      lastLayers:
                        minimum: 1
                        type: integer
                        description: Adapt only this many of the last blocks, which makes a step cheaper.
                    default: {}
                  joint:
                    type: object
                    description: 'For `oracle: joint`; the other oracles ignore it.'
                    properties:
                      cornerShare:
                        maximum: 1
                        minimum: 0
                        type: number
                        description: The share of the run's weights that are one objective alone. The others are uniform over
                          all weights.
                        default: 0.5
                      weightsPerStep:
                        minimum: 1
                        type: integer
                        description: The most weights in a step; by default each prompt has its own. vLLM holds an adapter
                          for each.
                      refineSteps:
                        minimum: 0
                        type: integer
                        description: Train each survivor this many steps further at its own weight, and serve that where it
                          measures better. Changing it keeps the joint run.
                        default: 0
                    default: {}
                  steps:
                    minimum: 1
                    type: integer
                    description: 'Optimiser steps in a run. With `oracle: joint` there is one run in all.'
                    default: 200
                  promptsPerStep:
                    minimum: 1
                    type: integer
                    description: Prompts in a step, over all GPUs.
                    default: 8
                  groupSize:
                    minimum: 2
                    type: integer
                    description: Responses sampled for each prompt.
                    default: 8
                  learningRate:
                    minimum: 0
                    exclusiveMinimum: true
                    type: number
                    description: AdamW's peak learning rate.
                    default: 1.0e-05
                  schedule:
                    enum:
                    - constant
                    - linear
                    - cosine
                    type: string
                    description: How the learning rate falls after the warm-up.
                    default: constant
                  warmupSteps:
                    minimum: 0
                    type: integer
                    description: Steps over which the learning rate rises from zero.
                    default: 0
                  beta:
                    minimum: 0
                    type: number
                    description: 'The KL penalty: the reward that a response loses for each nat of KL divergence from the
                      base model, in the units of `rewardScale`.'
                    default: 0.05
                  rewardScale:
                    enum:
                    - calibrated
                    - raw
                    - batch
                    type: string
                    description: '`calibrated` standardises each reward once, on the base model''s responses. `raw` leaves
                      it as it is. `batch` is the paper''s min-max within each batch; with it the certified gap is only an
                      estimate.'
                    default: calibrated
                  calibrationPrompts:
                    minimum: 2
                    type: integer
                    description: How many training prompts the base model answers to measure the scale of the rewards.
                    default: 128
                  idleObjectives:
                    enum:
                    - warn
                    - stop
                    type: string
                    description: What happens if calibration finds that an objective never differs between responses to a
                      prompt, and so can teach nothing. `stop` starts no run while one would train on it. Changing it retrains
                      nothing.
                    default: stop
                  maxTokens:
                    minimum: 1
                    type: integer
                    description: The most tokens in a response.
                    default: 256
                  stopTokenIds:
                    items:
                      minimum: 0
                      type: integer
                    maxItems: 16
                    type: array
                    description: More tokens that end a response, besides the model's own, in evaluation and serving too.
                  temperature:
                    minimum: 0
                    exclusiveMinimum: true
                    type: number
                    description: The sampling temperature.
                    default: 1.0
                  topK:
                    minimum: 0
                    type: integer
                    description: Sample among this many likeliest tokens; 0 for all.
                    default: 0
                  topP:
                    minimum: 0
                    exclusiveMinimum: true
                    maximum: 1
                    type: number
                    description: Sample among the likeliest tokens that hold this much probability.
                    default: 1.0
                  seed:
                    maximum: 2147483647
                    minimum: 0
                    type: integer
                    description: Seeds the adapter, the order of prompts and sampling.
                    default: 0
                x-kubernetes-validations:
                - rule: '!has(self.oracle) || self.oracle != ''joint'' || self.method == ''lora'''
                  message: 'oracle: joint trains LoRA factors; use method: lora, or another oracle'
                default: {}
              evaluation:
                type: object
                description: How every policy is measured. Changing it evaluates again and retrains nothing.
                properties:
                  samplesPerPrompt:
                    minimum: 1
                    type: integer
                    description: Responses to each evaluation prompt.
                    default: 1
                  maxTokens:
                    minimum: 1
                    type: integer
                    description: The most tokens in a response; by default as in training.
                  temperature:
                    minimum: 0
                    type: number
                    description: By default as in training. 0 decodes greedily, as the paper does with MOD.
                  seed:
                    maximum: 2147483647
                    minimum: 0
                    type: integer
                    description: Every policy is sampled with this seed.
                    default: 0
                  sampler:
                    enum:
                    - transformers
                    - vllm
                    - auto
                    type: string
                    description: What draws the responses, in calibration too. `auto` is `vllm` on a GPU that has room for
                      it.
                    default: auto
                default: {}
              policies:
                items:
                  type: object
                  description: 'A policy that joins the pool without training: a model, a system message, or both.'
                  properties:
                    name:
                      maxLength: 48
                      pattern: ^[A-Za-z][A-Za-z0-9_.-]*$
                      type: string
                      description: Its id in status and in routes.
                    model:
                      type: object
                      description: A full model with the base model's tokenizer, or a LoRA adapter of the base model. By default
                        the base model.
                      properties:
                        name:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: A hub id or a folder. A relative folder starts beside the manifest, or on a cluster
                            in the store's claim.
                        revision:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: A branch, tag or commit on the hub. Whatever it names is pinned to a commit before
                            the first run.
                        trustRemoteCode:
                          type: boolean
                          description: Run the Python code that comes with the model.
                          default: false
                      required:
                      - name
                    system:
                      maxLength: 16384
                      minLength: 1
                      type: string
                      description: A system message for every request. It follows a prompt's or a caller's own.
                    endpoint:
                      type: object
                      description: A hosted model. It has no KL, so a pool with one compares all of its policies on rewards
                        alone.
                      properties:
                        url:
                          maxLength: 2048
                          pattern: ^https?://
                          type: string
                          description: The base of the API, such as `https://api.example.com/v1`.
                        model:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: The model's name at that endpoint.
                        tokenSecret:
                          type: object
                          description: 'The API key. On one machine it is read from a variable named after the Secret: `PALM_SECRET_MY_KEY`
                            for `my-key`.'
                          properties:
                            name:
                              maxLength: 1024
                              minLength: 1
                              type: string
                              description: The Secret's name.
                            key:
                              maxLength: 1024
                              minLength: 1
                              type: string
                              description: The key that holds the value.
                              default: token
                          required:
                          - name
                        options:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                          description: More fields for each request, such as `chat_template_kwargs`. They replace PALM's own,
                            and null removes one.
                        version:
                          maxLength: 1024
                          minLength: 1
                          type: string
                          description: Change this when the model behind the name changes. With a version, the URL can move
                            and results are kept.
                        concurrency:
                          maximum: 1024
                          minimum: 1
                          type: integer
                          description: The most requests at once from each training or evaluating process.
                          default: 16
                        timeoutSeconds:
                          minimum: 0
                          exclusiveMinimum: true
                          type: number
                          description: The wait for one reply.
                          default: 120.0
                        retries:
                          maximum: 20
                          minimum: 0
                          type: integer
                          description: Further tries after a time-out, a lost connection, a 429, a 5xx or a judge's unreadable
                            verdict.
                          default: 5
                      required:
                      - url
                      - model
                  required:
                  - name
                  x-kubernetes-validations:
                  - rule: has(self.model) || has(self.system) || has(self.endpoint)
                    message: give a policy a model, a system message or an endpoint
                  - rule: '!has(self.model) || !has(self.endpoint)'
                    message: give either model or endpoint, not both
                maxItems: 32
                type: array
                description: System messages, hosted models, and models or adapters that you already have. They are not trained.
              selection:
                type: object
                description: 'Which policies survive, that is, are kept and served. Changing it trains nothing, except that
                  `oracle: mod` and `training.joint.refineSteps` train any new survivor.'
                properties:
                  method:
                    enum:
                    - exact
                    - greedy
                    type: string
                    description: '`exact` considers every preference. `greedy` is the paper''s method, which considers only
                      the trained weights.'
                    default: exact
                  maxPolicies:
                    minimum: 1
                    type: integer
                    description: The most survivors. Without `epsilon`, the gap is made as small as this many allow.
                  epsilon:
                    maximum: 1
                    minimum: 0
                    type: number
                    description: Keep the fewest survivors with which no preference loses more than this fraction of the best
                      policy's measured value. If neither this nor `maxPolicies` is set, it is 0.05 for `exact` and `search.mu`
                      for `greedy`.
                  delta:
                    maximum: 1
                    minimum: 0
                    type: number
                    description: A loss that is allowed on top of `epsilon`, in the scale where each objective runs from 0
                      to 1.
                    default: 0.0
                  scale:
                    enum:
                    - pool
                    - front
                    type: string
                    description: The policies over which each objective is scaled from 0 to 1. `front` uses only the Pareto
                      front, so that one very bad run cannot stretch the scale and hide a gap.
                    default: front
                  floors:
                    items:
                      type: object
                      description: The worst mean reward that a survivor may have on one objective.
                      properties:
                        objective:
                          maxLength: 48
                          pattern: ^[A-Za-z][A-Za-z0-9_.-]*$
                          type: string
                          description: The objective's name.
                        value:
                          type: number
                          description: 'In the reward''s own units: the least, or for an objective that is minimised, the
                            most.'
                        base:
                          type: boolean
                          description: The floor is the base model's mean reward on the same prompts.
                          default: false
                      required:
                      - objective
                      x-kubernetes-validations:
                      - rule: has(self.value) != self.base
                        message: 'give either value, or base: true'
                    maxItems: 32
                    type: array
                    description: Limits on mean rewards. A policy that misses one cannot survive, and counts in no gap. If
                      every policy misses one, the Portfolio fails.
                  includeBase:
                    type: boolean
                    description: The base model joins the pool, with the id `base`. If it survives, it gets a vLLM of its
                      own.
                    default: false
                  bound:
                    type: object
                    description: Evaluate in rounds of more and more prompts, until the gap bound meets a target. Without
                      this, every policy answers every evaluation prompt.
                    properties:
                      target:
                        minimum: 0
                        exclusiveMinimum: true
                        maximum: 1
                        type: number
                        description: 'The gap bound to reach: an additive loss, in the scale where each objective runs from
                          0 to 1.'
                      firstPrompts:
                        minimum: 10
                        type: integer
                        description: The prompts of the first round, which every policy answers. Adaptive search sees only
                          these.
                        default: 64
                      maxPrompts:
                        minimum: 10
                        type: integer
                        description: 'The budget: the most prompts that a policy answers. By default, all evaluation prompts.'
                    required:
                    - target
                  timeLimitSeconds:
                    minimum: 0
                    exclusiveMinimum: true
                    maximum: 600
                    type: number
                    description: After this, the best portfolio found is used, and reported as not proven best.
                    default: 10.0
                  exclude:
                    items:
                      maxLength: 1024
                      minLength: 1
                      type: string
                    maxItems: 2000
                    type: array
                    description: Ids of policies to leave out of the pool, such as collapsed ones.
                  allowPartial:
                    type: boolean
                    description: Select and serve even though some runs failed permanently.
                    default: false
                x-kubernetes-validations:
                - rule: self.method != 'greedy' || !has(self.maxPolicies)
                  message: 'the greedy cover cannot keep to maxPolicies; remove it, or use method: exact'
                default: {}
              jobs:
                type: object
                description: How runs are carried out. Changing it retrains nothing, and affects only runs that have not started.
                properties:
                  parallelism:
                    maximum: 1000
                    minimum: 1
                    type: integer
                    description: The most Jobs that train, derive or evaluate at once.
                    default: 1
                  gpus:
                    maximum: 64
                    minimum: 0
                    type: integer
                    description: GPUs in each training pod; 0 trains on the CPU. `palm run` takes up to this many of the GPUs
                      that it finds.
                    default: 1
                  gpuMemory:
                    minimum: 0
                    exclusiveMinimum: true
                    type: number
                    description: GiB on each GPU, such as 80. `palm validate` checks its estimate of the memory needed against
                      this.
                  nodes:
                    maximum: 256
                    minimum: 1
                    type: integer
                    description: Pods in one run. `palm run` uses one machine whatever this says.
                    default: 1
                  processes:
                    maximum: 64
                    minimum: 1
                    type: integer
                    description: Training processes in each pod; by default one for each GPU that trains.
                  zeroStage:
                    enum:
                    - 0
                    - 2
                    - 3
                    type: integer
                    description: DeepSpeed's ZeRO stage; 0 for plain data parallelism.
                    default: 0
                  rollouts:
                    enum:
                    - transformers
                    - vllm-colocate
                    - vllm-server
                    - auto
                    type: string
                    description: What samples responses in training. `vllm-server` gives vLLM the pod's last GPU, as in the
                      paper. `auto` is `vllm-colocate` for an adapter on a GPU that has room for it. Each draws other samples,
                      so a policy records which it was trained with.
                    default: auto
                  colocateMemory:
                    maximum: 1
                    exclusiveMaximum: true
                    minimum: 0
                    exclusiveMinimum: true
                    type: number
                    description: The share of each GPU's memory that `vllm-colocate` takes, for a copy of the model and its
                      cache. `auto` takes what it needs.
                    default: 0.3
                  microBatchSize:
                    minimum: 1
                    type: integer
                    description: The most responses in one backward pass; lower it when memory runs out.
                    default: 16
                  samplingBatchSize:
                    minimum: 1
                    type: integer
                    description: The most responses that transformers samples at once. By default as many as the free memory
                      allows.
                  gradientCheckpointing:
                    type: boolean
                    description: Recompute activations in the backward pass, which is slower and needs less memory.
                    default: false
                  checkpointSeconds:
                    minimum: 0
                    type: number
                    description: Time between checkpoints. One is also written when a run is told to stop.
                    default: 600.0
                  keepLastCheckpoint:
                    type: boolean
                    description: 'Keep a finished run''s optimiser state, so that it can resume exactly if you raise `training.steps`
                      under `schedule: constant`. By default it is kept for LoRA, where it is small.'
                  reportTo:
                    items:
                      enum:
                      - mlflow
                      - tensorboard
                      - wandb
                      type: string
                    maxItems: 3
                    type: array
                    description: Trackers that get each run's curves, as with TRL's `report_to`.
                  retries:
                    maximum: 100
                    minimum: 0
                    type: integer
                    description: Further tries after a failure. Evictions and preemptions do not count.
                    default: 2
                  deadlineSeconds:
                    minimum: 1
                    type: integer
                    description: On a cluster, a Job fails if it takes longer than this for each of its policies.
                  queue:
                    maxLength: 1024
                    minLength: 1
                    type: string
                    description: A Kueue LocalQueue that admits the Jobs.
                  queuePriorityClass:
                    maxLength: 1024
                    minLength: 1
                    type: string
                    description: A Kueue WorkloadPriorityClass, which orders the Jobs in their queue and decides which are
                      preempted.
                  evaluation:
                    type: object
                    description: The Jobs that calibrate and evaluate. `palm run` evaluates in the workers that train, and
                      ignores this.
                    properties:
                      gpus:
                        maximum: 64
                        minimum: 0
                        type: integer
                        description: By default one, or none where `jobs.gpus` is 0. More are of use only to Python rewards
                          that load models.
                      policiesPerJob:
                        maximum: 64
                        minimum: 1
                        type: integer
                        description: The most policies in one Job. While runs wait to start, trained policies wait until they
                          fill a Job.
                        default: 8
                      pod:
                        type: object
                        description: A field that is set here replaces the same field of `jobs.pod`.
                        properties:
                          image:
                            maxLength: 1024
                            minLength: 1
                            type: string
                            description: The image to use in place of the chart's.
                          resources:
                            x-kubernetes-preserve-unknown-fields: true
                            type: object
                            description: The main container's requests and limits, besides GPUs.
                          gpuResource:
                            maxLength: 1024
                            minLength: 1
                            type: string
                            description: The resource that `gpus` asks for.
                            default: nvidia.com/gpu
                          nodeSelector:
                            additionalProperties:
                              type: string
                            type: object
                            description: Labels that the node must have.
                          tolerations:
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              type: object
                            type: array
                            description: Taints that the pod accepts.
                          priorityClassName:
                            maxLength: 1024
                            minLength: 1
                            type: string
                            description: The pod's priority class.
                          imagePullSecrets:
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              type: object
                            type: array
                            description: Secrets for a private registry.
                          env:
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              type: object
                            type: array
                            description: More environment variables for the main container.
                          volumes:
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              type: object
                            type: array
                            description: More volumes.
                          volumeMounts:
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              type: object
                            type: array
                            description: Where the main container mounts them.
                          override:
                            x-kubernetes-preserve-unknown-fields: true
                            type: object
                            description: A pod template (`metadata` and `spec`) merged in last. Lists of named items are merged
                              by name.
                        default: {}
                    default: {}
                  pod:
                    type: object
                    description: Settings for pods, written as in a Kubernetes pod. `palm run` and `palm serve` ignore them.
                    properties:
                      image:
                        maxLength: 1024
                        minLength: 1
                        type: string
                        description: The image to use in place of the chart's.
                      resources:
                        x-kubernetes-preserve-unknown-fields: true
                        type: object
                        description: The main container's requests and limits, besides GPUs.
                      gpuResource:
                        maxLength: 1024
                        minLength: 1
                        type: string
                        description: The resource that `gpus` asks for.
                        default: nvidia.com/gpu
                      nodeSelector:
                        additionalProperties:
                          type: string
                        type: object
                        description: Labels that the node must have.
                      tolerations:
                        items:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                        type: array
                        description: Taints that the pod accepts.
                      priorityClassName:
                        maxLength: 1024
                        minLength: 1
                        type: string
                        description: The pod's priority class.
                      imagePullSecrets:
                        items:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                        type: array
                        description: Secrets for a private registry.
                      env:
                        items:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                        type: array
                        description: More environment variables for the main container.
                      volumes:
                        items:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                        type: array
                        description: More volumes.
                      volumeMounts:
                        items:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                        type: array
                        description: Where the main container mounts them.
                      override:
                        x-kubernetes-preserve-unknown-fields: true
                        type: object
                        description: A pod template (`metadata` and `spec`) merged in last. Lists of named items are merged
                          by name.
                    default: {}
                default: {}
              storage:
                type: object
                description: Where checkpoints, policies and results are kept. It outlives the Portfolio, and Portfolios may
                  share it.
                properties:
                  claimName:
                    maxLength: 1024
                    minLength: 1
                    type: string
                    description: On a cluster, the PersistentVolumeClaim that every pod mounts; `palm-store` unless `url`
                      is given.
                  url:
                    maxLength: 1024
                    minLength: 1
                    type: string
                    description: An `s3://bucket/prefix` URL. Without it the store is the claim, or `.palm` beside the manifest.
                  credentialsSecret:
                    maxLength: 1024
                    minLength: 1
                    type: string
                    description: A Secret whose keys become the environment of whatever reads the store, such as `AWS_ACCESS_KEY_ID`.
                  modelCache:
                    type: boolean
                    description: On a cluster, a Job without a GPU downloads hub models once, to the claim, where Jobs and
                      vLLM read them. With `url` and no `claimName` there is no claim, and nothing is cached.
                    default: true
                default: {}
              serving:
                type: object
                description: vLLM for the survivors, and the router. Changing it retrains nothing.
                properties:
                  enabled:
                    type: boolean
                    description: Turn off to train and select only.
                    default: true
                  promotion:
                    enum:
                    - always
                    - if-not-worse
                    - manual
                    type: string
                    description: 'When a new release takes over: `always` at once, `if-not-worse` unless some preference is
                      clearly worse off or a survivor has collapsed, and `manual` once `release` names it.'
                    default: if-not-worse
                  release:
                    minimum: 1
                    type: integer
                    description: 'Serve this release, whatever `promotion` says: to pin it, to roll back to it, or to overrule
                      a hold.'
                  canary:
                    type: object
                    description: A second release that serves a share of the callers. While it is named here, it is not promoted.
                    properties:
                      release:
                        minimum: 1
                        type: integer
                        description: Its number, as `palm releases` lists it.
                      percent:
                        maximum: 100
                        minimum: 0
                        type: number
                        description: The share of callers that it gets. The same caller always gets the same release.
                    required:
                    - release
                    - percent
                  log:
                    type: object
                    description: A sample of requests and their answers, kept in the store.
                    properties:
                      rate:
                        minimum: 0
                        exclusiveMinimum: true
                        maximum: 1
                        type: number
                        description: The share of requests that are kept.
                      retentionDays:
                        maximum: 3650
                        minimum: 1
                        type: integer
                        description: How long an entry is kept.
                        default: 30
                    required:
                    - rate
                  mode:
                    enum:
                    - dedicated
                    - shared
                    type: string
                    description: One vLLM for each survivor, or one for all LoRA adapters.
                    default: dedicated
                  gpus:
                    maximum: 64
                    minimum: 0
                    type: integer
                    description: GPUs for each vLLM, which is also its tensor parallelism; 0 serves on the CPU.
                    default: 1
                  replicas:
                    minimum: 1
                    type: integer
                    description: Pods for each vLLM. Without it there is one, and an autoscaler may own the number.
                  scaleToZero:
                    type: object
                    description: Stop a vLLM that gets no requests, and start it again when one wants it.
                    properties:
                      idleSeconds:
                        minimum: 1
                        type: integer
                        description: How long a vLLM is without requests before it stops.
                        default: 900
                      whileWaking:
                        enum:
                        - fallback
                        - wait
                        type: string
                        description: While a vLLM starts again, `fallback` answers with the next best policy that is up, and
                          `wait` holds the request. A request also waits when no policy is up, and when `router.fallback`
                          is off.
                        default: fallback
                      wakeSeconds:
                        maximum: 3600
                        minimum: 1
                        type: integer
                        description: The longest that a request waits for a policy to wake.
                        default: 600
                      keepDefault:
                        type: boolean
                        description: Never stop the survivor of the default preference, so that there is always one to answer.
                        default: false
                  rollout:
                    enum:
                    - start-first
                    - stop-first
                    type: string
                    description: '`start-first` loses no request but needs spare GPUs; `stop-first` frees the old ones first.'
                    default: start-first
                  maxModelLength:
                    minimum: 16
                    type: integer
                    description: vLLM's `--max-model-len`.
                  extraArgs:
                    items:
                      maxLength: 1024
                      minLength: 1
                      type: string
                    maxItems: 128
                    type: array
                    description: More arguments for vLLM.
                  frozenSeconds:
                    maximum: 3600
                    minimum: 3
                    type: integer
                    description: If vLLM has work but makes no progress for this long, its requests go elsewhere. After twice
                      as long it is restarted.
                    default: 30
                  probe:
                    type: boolean
                    description: Check that vLLM serves the policy that was evaluated, by its log-probabilities for a short
                      text, before routing to it.
                    default: true
                  addSystemMessage:
                    type: boolean
                    description: Give `prompts.system` to requests that have no system message, as the evaluation did.
                    default: false
                  defaultPreference:
                    additionalProperties:
                      minimum: 0
                      type: number
                    maxProperties: 16
                    minProperties: 1
                    type: object
                    description: The preference of a request whose `model` is the Portfolio's name; by default every objective
                      counts the same.
                  profiles:
                    items:
                      type: object
                      description: A named preference, which chat front ends offer as a model.
                      properties:
                        name:
                          maxLength: 48
                          pattern: ^[A-Za-z][A-Za-z0-9_.-]*$
                          type: string
                          description: What callers give as `model`.
                        preference:
                          additionalProperties:
                            minimum: 0
                            type: number
                          maxProperties: 16
                          minProperties: 1
                          type: object
                          description: A number for each objective that matters; they need not sum to 1.
                      required:
                      - name
                      - preference
                    maxItems: 64
                    type: array
                    description: Named preferences.
                  quiz:
                    type: boolean
                    description: Offer `/v1/quiz`, which finds a person's preference from a few picks. It shows callers evaluation
                      prompts.
                    default: false
                  apiKeySecret:
                    type: object
                    description: Keys that callers must give, one a line. On one machine they are read from `PALM_API_KEY`.
                    properties:
                      name:
                        maxLength: 1024
                        minLength: 1
                        type: string
                        description: The Secret's name.
                      key:
                        maxLength: 1024
                        minLength: 1
                        type: string
                        description: The key that holds the value.
                        default: token
                    required:
                    - name
                  networkPolicy:
                    type: boolean
                    description: Let only the router reach vLLM.
                    default: false
                  dryRun:
                    type: boolean
                    description: On a cluster, ask the API server before training whether it will admit the servers, and wait
                      while it refuses.
                    default: true
                  router:
                    type: object
                    description: The OpenAI-compatible endpoint in front of the survivors.
                    properties:
                      replicas:
                        minimum: 1
                        type: integer
                        description: Router pods. Without it there is one, and an autoscaler may own the number.
                      maxBodyBytes:
                        minimum: 1024
                        type: integer
                        description: Larger requests get a 413.
                        default: 4194304
                      fallback:
                        type: boolean
                        description: When a policy is down, answer with the next best; otherwise with a 503.
                        default: true
                      waitSeconds:
                        maximum: 600
                        minimum: 0
                        type: number
                        description: How long a request waits for a policy that is down.
                        default: 2.0
                      allowedOrigins:
                        items:
                          maxLength: 256
                          pattern: ^[A-Za-z][A-Za-z0-9+.-]*://[A-Za-z0-9_.:\[\]-]+/?$
                          type: string
                        maxItems: 64
                        type: array
                        description: Sites whose pages may call the router from a browser (CORS), each as `https://host` or
                          `http://host:port`.
                      pod:
                        type: object
                        description: Settings for pods, written as in a Kubernetes pod. `palm run` and `palm serve` ignore
                          them.
                        properties:
                          image:
                            maxLength: 1024
                            minLength: 1
                            type: string
                            description: The image to use in place of the chart's.
                          resources:
                            x-kubernetes-preserve-unknown-fields: true
                            type: object
                            description: The main container's requests and limits, besides GPUs.
                          gpuResource:
                            maxLength: 1024
                            minLength: 1
                            type: string
                            description: The resource that `gpus` asks for.
                            default: nvidia.com/gpu
                          nodeSelector:
                            additionalProperties:
                              type: string
                            type: object
                            description: Labels that the node must have.
                          tolerations:
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              type: object
                            type: array
                            description: Taints that the pod accepts.
                          priorityClassName:
                            maxLength: 1024
                            minLength: 1
                            type: string
                            description: The pod's priority class.
                          imagePullSecrets:
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              type: object
                            type: array
                            description: Secrets for a private registry.
                          env:
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              type: object
                            type: array
                            description: More environment variables for the main container.
                          volumes:
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              type: object
                            type: array
                            description: More volumes.
                          volumeMounts:
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              type: object
                            type: array
                            description: Where the main container mounts them.
                          override:
                            x-kubernetes-preserve-unknown-fields: true
                            type: object
                            description: A pod template (`metadata` and `spec`) merged in last. Lists of named items are merged
                              by name.
                        default: {}
                    default: {}
                  pod:
                    type: object
                    description: Settings for pods, written as in a Kubernetes pod. `palm run` and `palm serve` ignore them.
                    properties:
                      image:
                        maxLength: 1024
                        minLength: 1
                        type: string
                        description: The image to use in place of the chart's.
                      resources:
                        x-kubernetes-preserve-unknown-fields: true
                        type: object
                        description: The main container's requests and limits, besides GPUs.
                      gpuResource:
                        maxLength: 1024
                        minLength: 1
                        type: string
                        description: The resource that `gpus` asks for.
                        default: nvidia.com/gpu
                      nodeSelector:
                        additionalProperties:
                          type: string
                        type: object
                        description: Labels that the node must have.
                      tolerations:
                        items:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                        type: array
                        description: Taints that the pod accepts.
                      priorityClassName:
                        maxLength: 1024
                        minLength: 1
                        type: string
                        description: The pod's priority class.
                      imagePullSecrets:
                        items:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                        type: array
                        description: Secrets for a private registry.
                      env:
                        items:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                        type: array
                        description: More environment variables for the main container.
                      volumes:
                        items:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                        type: array
                        description: More volumes.
                      volumeMounts:
                        items:
                          x-kubernetes-preserve-unknown-fields: true
                          type: object
                        type: array
                        description: Where the main container mounts them.
                      override:
                        x-kubernetes-preserve-unknown-fields: true
                        type: object
                        description: A pod template (`metadata` and `spec`) merged in last. Lists of named items are merged
                          by name.
                    default: {}
                x-kubernetes-validations:
                - rule: '!has(self.profiles) || self.profiles.all(a, self.profiles.exists_one(b, a.name.lowerAscii() == b.name.lowerAscii()))'
                  message: profiles must have different names (letter case does not count); rename one
                default: {}
              commonMetadata:
                type: object
                description: Labels and annotations for every object and pod that the operator creates. A change replaces
                  the pods that serve, and leaves running Jobs as they are.
                properties:
                  labels:
                    additionalProperties:
                      type: string
                    type: object
                    description: Such as those that the cluster's policies require.
                  annotations:
                    additionalProperties:
                      type: string
                    type: object
                    description: Such as settings for a service mesh.
                default: {}
              hubTokenSecret:
                type: object
                description: A Hugging Face token for gated models and data. On one machine, set `HF_TOKEN`.
                properties:
                  name:
                    maxLength: 1024
                    minLength: 1
                    type: string
                    description: The Secret's name.
                  key:
                    maxLength: 1024
                    minLength: 1
                    type: string
                    description: The key that holds the value.
                    default: token
                required:
                - name
              suspend:
                type: boolean
                description: On a cluster, stop running Jobs at a checkpoint and start no more. Serving goes on.
                default: false
              progressDeadlineSeconds:
                minimum: 1
                type: integer
                description: On a cluster, how long a wait for a node, a volume or a queue counts as progress. After that
                  the Portfolio is `Stalled`, and goes on waiting. The time does not run for Jobs while another of its Jobs
                  runs.
                default: 1800
            required:
            - objectives
            - prompts
            x-kubernetes-validations:
            - rule: '!has(self.objectives) || self.objectives.all(a, self.objectives.exists_one(b, a.name.lowerAscii() ==
                b.name.lowerAscii()))'
              message: objectives must have different names (letter case does not count); rename one
            - rule: '!has(self.policies) || self.policies.all(a, self.policies.exists_one(b, a.name.lowerAscii() == b.name.lowerAscii()))'
              message: policies must have different names (letter case does not count); rename one
            - rule: '!has(self.search.weights) || self.search.weights.all(w, size(w) == size(self.objectives))'
              message: 'search.weights: give each weight one number per objective'
            - rule: has(self.model) || (self.training.oracle == 'none' && has(self.policies) && self.policies.all(p, has(p.endpoint)))
              message: 'model: this field is required, unless training.oracle is none and every policy has an endpoint'
            - rule: (has(self.prompts.train) && size(self.prompts.train) > 0) || (self.training.oracle == 'none' && has(self.prompts.evaluation)
                && size(self.prompts.evaluation) > 0)
              message: 'prompts.train: this field is required, unless training.oracle is none and prompts.evaluation is given'
            - rule: self.training.oracle != 'none' || (has(self.policies) && size(self.policies) > 0)
              message: 'training.oracle: none trains nothing, so list the policies to choose from under policies'
            - rule: self.objectives.all(o, !has(o.startFrom) || (!has(o.expert) && self.training.oracle != 'mod' && has(self.policies)
                && self.policies.exists(p, p.name == o.startFrom && !has(p.model) && !has(p.endpoint))))
              message: 'objectives[].startFrom must name one of policies that has only a system message, and cannot go with
                an expert or oracle: mod'
            - rule: self.serving.mode != 'shared' || self.training.method == 'lora'
              message: 'serving.mode: shared serves LoRA adapters; use dedicated, or training.method: lora'
            - rule: '!self.serving.addSystemMessage || has(self.prompts.system)'
              message: serving.addSystemMessage adds prompts.system, which is not set; set it, or turn this off
            - rule: self.jobs.rollouts != 'vllm-server' || self.jobs.gpus != 1
              message: 'jobs.rollouts: vllm-server takes a GPU of its own; set jobs.gpus to 2 or more'
          status:
            type: object
            description: What the operator is doing, and what it has found. `palm status` adds every run's rewards.
            properties:
              verdict:
                type: object
                description: What `palm status` and the report start with. It is about the newest selection, which may be
                  held.
                properties:
                  advice:
                    type: string
                    description: What to serve.
                  ready:
                    type: boolean
                    description: Whether that is this selection.
                  gains:
                    items:
                      type: string
                    type: array
                    description: What it gains over the base model, the untrained policies and the release before it.
                  howSure:
                    type: string
                    description: What holds on new prompts.
                  nextStep:
                    type: string
                    description: With its command or field.
                required:
                - advice
                - ready
                - howSure
                - nextStep
              phase:
                enum:
                - Invalid
                - Preparing
                - Training
                - Suspended
                - Failed
                - Selected
                - Deploying
                - Serving
                type: string
                description: A summary for people; programs should read the conditions.
              reason:
                type: string
                description: 'In one word: why it is `Stalled`, or else the reason of `Ready`.'
              message:
                type: string
                description: What is going on, or what is wrong.
              observedGeneration:
                type: integer
                description: The generation of the spec that this is about.
              release:
                type: string
                description: The releases in a few words, such as `2`, `1 (2 held)` or `1 (2 at 10%)`.
              releases:
                type: object
                description: Which releases serve. `palm releases portfolio/NAME` lists them all.
                properties:
                  serving:
                    type: integer
                    description: The one that gets the callers.
                  canary:
                    type: integer
                    description: The one that gets `canaryPercent` of them instead.
                  canaryPercent:
                    type: number
                    description: As in `serving.canary.percent`.
                  held:
                    type: integer
                    description: The newest, if it is kept from serving. The condition `ReleaseHeld` says why.
                  newest:
                    type: integer
                    description: The last that was published.
              trained:
                type: string
                description: Finished runs and expected runs, such as `17/17`.
              policies:
                type: integer
                description: The number of survivors.
              bound:
                type: string
                description: 'The gap bound, rounded up: with 95% confidence, no preference loses more on new prompts. `none`
                  where the scores allow no bound.'
              gap:
                type: string
                description: 'The multiplicative pool gap: the largest fraction of the best policy''s measured value that
                  any preference loses. The certified gap is under `gaps`.'
              endpoint:
                type: string
                description: The router's OpenAI-compatible base URL inside the cluster.
              runs:
                type: object
                description: The runs by state.
                properties:
                  total:
                    type: integer
                    description: The runs expected; for an unfinished adaptive search, its budget.
                  finished:
                    type: integer
                    description: Trained and evaluated.
                  running:
                    type: integer
                    description: With a Job that trains, whose pod may still be waiting for a node.
                  evaluating:
                    type: integer
                    description: Trained, and waiting for their evaluation or in it.
                  pending:
                    type: integer
                    description: Not started.
                  failed:
                    type: integer
                    description: Failed, with no retries left.
              estimate:
                type: string
                description: 'The cost of the last edit that needed a GPU: what the store had, what was left to do, and which
                  fields caused that.'
              failures:
                items:
                  type: object
                  description: A run whose retries are spent.
                  properties:
                    id:
                      type: string
                      description: The policy that it was to make, or the step before the runs that failed.
                    label:
                      type: string
                      description: What people read for it, such as `67% brevity + 33% detail`, with its id.
                    weight:
                      items:
                        type: number
                      type: array
                      description: What it was to be trained for.
                    reason:
                      type: string
                      description: The cause, in one word.
                    message:
                      type: string
                      description: What the worker or Kubernetes said.
                  required:
                  - id
                  - reason
                  - message
                type: array
                description: The first 10 failed runs.
              survivors:
                items:
                  type: object
                  description: A policy of the portfolio.
                  properties:
                    id:
                      type: string
                      description: Always means the same parameters. Callers can give it as `model`.
                    name:
                      type: string
                      description: What it is good at, such as `mostly-brevity`. Callers can give this as `model` too.
                    weight:
                      items:
                        type: number
                      type: array
                      description: What it was trained for, in the order of the objectives.
                    rewards:
                      additionalProperties:
                        type: number
                      type: object
                      description: Its mean reward on each objective, on the evaluation prompts.
                    kl:
                      type: number
                      description: Its mean KL from the base model, in nats per response.
                    share:
                      type: number
                      description: The part of all preferences for which it is the best survivor.
                    collapse:
                      type: string
                      description: What is wrong with its answers, if they have collapsed.
                    endpoint:
                      type: string
                      description: The URL of its vLLM, behind the router.
                    ready:
                      type: boolean
                      description: Whether every router reaches it.
                    asleep:
                      type: boolean
                      description: Its vLLM is scaled to zero for lack of requests, or is starting again.
                  required:
                  - id
                  - rewards
                  - share
                type: array
                description: The survivors of the release that serves; of more than 64, those that serve most.
              gaps:
                type: object
                description: What the worst-served preference loses, with values min-max scaled as `selection.scale` says.
                properties:
                  deltaBound:
                    type: number
                    description: 'The gap bound: with `confidence`, no preference loses more than this on new prompts, additively,
                      against the best policy of the pool. The verdict says why it is missing.'
                  confidence:
                    type: number
                    description: 0.95, over the choice of prompts and the sampling of answers.
                  prompts:
                    type: integer
                    description: How many prompts the survivors have answered.
                  target:
                    type: number
                    description: '`selection.bound.target`.'
                  promptsNeeded:
                    type: integer
                    description: About how many prompts a missed target needs; absent if the measured gap is above it too.
                  poolEpsilon:
                    type: number
                    description: The multiplicative gap against the best of all measured policies.
                  poolDelta:
                    type: number
                    description: The additive gap against the best of all measured policies.
                  worstWeight:
                    items:
                      type: number
                    type: array
                    description: The preference at which the multiplicative pool gap is largest.
                  proven:
                    type: boolean
                    description: Whether it is proven that no other choice from this pool does better.
                  certifiedEpsilon:
                    type: number
                    description: The multiplicative gap against any policy, if each run found its optimum.
                  certifiedDelta:
                    type: number
                    description: The additive gap against any policy, if each run found its optimum.
                  certifiedIsEstimate:
                    type: boolean
                    description: True if the runs cannot have found their optimum, so that the certified gap is only an estimate.
                      `palm status --details` says why.
                  contradiction:
                    type: number
                    description: The most by which another policy beats a run at that run's own weight. The certified gap
                      assumes that this is 0.
                  bySize:
                    items:
                      type: number
                    type: array
                    description: The smallest multiplicative pool gap found for one survivor, for two, and so on.
                required:
                - poolEpsilon
                - poolDelta
                - worstWeight
                - proven
              gains:
                type: object
                description: What the portfolio gains over the base model, the untrained policies and the best single policy.
                properties:
                  overBase:
                    type: object
                    description: The gain over the base model, with 95% intervals.
                    properties:
                      worst:
                        type: object
                        description: For the preference that gains least.
                        properties:
                          value:
                            type: number
                            description: As measured.
                          low:
                            type: number
                            description: The interval's lower end.
                          high:
                            type: number
                            description: The interval's upper end.
                        required:
                        - value
                        - low
                        - high
                      average:
                        type: object
                        description: Over all preferences.
                        properties:
                          value:
                            type: number
                            description: As measured.
                          low:
                            type: number
                            description: The interval's lower end.
                          high:
                            type: number
                            description: The interval's upper end.
                        required:
                        - value
                        - low
                        - high
                      best:
                        type: object
                        description: For the preference that gains most.
                        properties:
                          value:
                            type: number
                            description: As measured.
                          low:
                            type: number
                            description: The interval's lower end.
                          high:
                            type: number
                            description: The interval's upper end.
                        required:
                        - value
                        - low
                        - high
                    required:
                    - worst
                    - average
                    - best
                  overUntrained:
                    type: object
                    description: 'What training bought: the gain over the best untrained policy for each preference, with
                      95% intervals.'
                    properties:
                      worst:
                        type: object
                        description: For the preference that gains least.
                        properties:
                          value:
                            type: number
                            description: As measured.
                          low:
                            type: number
                            description: The interval's lower end.
                          high:
                            type: number
                            description: The interval's upper end.
                        required:
                        - value
                        - low
                        - high
                      average:
                        type: object
                        description: Over all preferences.
                        properties:
                          value:
                            type: number
                            description: As measured.
                          low:
                            type: number
                            description: The interval's lower end.
                          high:
                            type: number
                            description: The interval's upper end.
                        required:
                        - value
                        - low
                        - high
                      best:
                        type: object
                        description: For the preference that gains most.
                        properties:
                          value:
                            type: number
                            description: As measured.
                          low:
                            type: number
                            description: The interval's lower end.
                          high:
                            type: number
                            description: The interval's upper end.
                        required:
                        - value
                        - low
                        - high
                    required:
                    - worst
                    - average
                    - best
                  overBestSingle:
                    type: object
                    description: The gain over `bestSingle`, with 95% intervals.
                    properties:
                      worst:
                        type: object
                        description: For the preference that gains least.
                        properties:
                          value:
                            type: number
                            description: As measured.
                          low:
                            type: number
                            description: The interval's lower end.
                          high:
                            type: number
                            description: The interval's upper end.
                        required:
                        - value
                        - low
                        - high
                      average:
                        type: object
                        description: Over all preferences.
                        properties:
                          value:
                            type: number
                            description: As measured.
                          low:
                            type: number
                            description: The interval's lower end.
                          high:
                            type: number
                            description: The interval's upper end.
                        required:
                        - value
                        - low
                        - high
                      best:
                        type: object
                        description: For the preference that gains most.
                        properties:
                          value:
                            type: number
                            description: As measured.
                          low:
                            type: number
                            description: The interval's lower end.
                          high:
                            type: number
                            description: The interval's upper end.
                        required:
                        - value
                        - low
                        - high
                    required:
                    - worst
                    - average
                    - best
                  bestSingle:
                    type: string
                    description: The policy that is best for the average preference.
              perplexity:
                type: number
                description: 'The effective number of survivors: the exponential of the entropy of their shares.'
              stopReason:
                type: string
                description: Why an adaptive search stopped.
              gpuSeconds:
                type: integer
                description: GPUs times running time, over this Portfolio's ended training pods, failed and evicted ones included.
              warnings:
                items:
                  type: string
                type: array
                description: The first 10 warnings. Read them before you rely on the portfolio.
              conditions:
                items:
                  type: object
                  description: One aspect of the Portfolio's state.
                  properties:
                    type:
                      type: string
                      description: '`Ready`: the router answers for every survivor of the release that the spec has serve.
                        `Selected`: the runs are finished and the survivors chosen. `ReleaseHeld`: the newest release is kept
                        from serving. `Available`: the router answers for what it serves, which may be an earlier portfolio.
                        `Stalled`: something needs attention. `Degraded`: a run failed or a survivor has collapsed.'
                    status:
                      enum:
                      - 'True'
                      - 'False'
                      - Unknown
                      type: string
                      description: Whether it holds.
                    reason:
                      type: string
                      description: The cause, in one word.
                    message:
                      type: string
                      description: The cause, and what to do about it.
                    observedGeneration:
                      type: integer
                      description: The generation of the spec that this is about.
                    lastTransitionTime:
                      type: string
                      description: When `status` last changed.
                  required:
                  - type
                  - status
                  - reason
                  - message
                  - observedGeneration
                  - lastTransitionTime
                type: array
                description: '`Ready`, `Selected`, `Available`, `Stalled`, `Degraded` and `ReleaseHeld`.'
            default:
              observedGeneration: -1
        x-kubernetes-validations:
        - rule: self.metadata.name.matches('^[a-z]([a-z0-9-]*[a-z0-9])?$') && size(self.metadata.name) <= 63
          message: 'metadata.name also names a Service: use at most 63 lower-case letters, digits and ''-'', starting with
            a letter'
