# Where `make push` put PALM's two images, such as registry.example.com/team. Empty if the nodes already have them.
registry: ""

images:
  # The operator and the routers. An empty tag means the chart's appVersion; a digest wins over a tag.
  operator: {repository: palm-operator, tag: "", digest: ""}
  # Training and evaluation.
  trainer: {repository: palm-trainer, tag: "", digest: ""}
  # The model servers. `registry` does not apply: write a mirror into the repository.
  vllm: {repository: vllm/vllm-openai, tag: v0.32.0, digest: ""}
  pullPolicy: IfNotPresent

# The namespaces whose Portfolios the operator serves, with a Role in each. Empty means all, with a ClusterRole.
namespaces: []

# The requests of a Portfolio's pods, where it gives no `resources` itself. They reach new pods and restart none.
# Set one to null to leave it out. docs/reference/clusters.md says where they do not apply.
defaultRequests:
  withGpus: {cpu: 500m, memory: 4Gi, ephemeral-storage: 8Gi}
  withoutGpus: {cpu: 100m, memory: 256Mi, ephemeral-storage: 512Mi}

crd:
  # Turn off where another release or an administrator owns the CRD. Uninstalling never removes it.
  install: true

rbac:
  create: true
  # Let the built-in roles view, edit and admin cover Portfolios. Applies only where `namespaces` is empty.
  aggregate: true

serviceAccount:
  create: true
  # By default, the operator's own name.
  name: ""
  annotations: {}

operator:
  # One is enough: training and serving go on while it is down.
  replicas: 1
  # DEBUG, INFO, WARNING or ERROR.
  logLevel: INFO
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 512Mi}
  # For the operator's pod alone. A Portfolio names its own, as it runs in another namespace.
  imagePullSecrets: []
  env: []
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""
  podLabels: {}
  podAnnotations: {}
  podSecurityContext:
    runAsNonRoot: true
    seccompProfile: {type: RuntimeDefault}
  securityContext:
    allowPrivilegeEscalation: false
    readOnlyRootFilesystem: true
    capabilities: {drop: [ALL]}

# A Job that runs `palm doctor` in the trainer's image; its log is the report. Two GPUs let it try every path.
doctor:
  enabled: false
  gpus: 2
  gpuResource: nvidia.com/gpu
  imagePullSecrets: []
  nodeSelector: {}
  tolerations: []

monitoring:
  # For the operator and for every Portfolio's router. Needs the Prometheus Operator's CRDs.
  serviceMonitors:
    enabled: false
    interval: 30s
    # Whatever your Prometheus selects by, such as `release: kube-prometheus-stack`.
    labels: {}
  # A PrometheusRule with files/alerts.yaml.
  alerts:
    enabled: false
    labels: {}
  # A ConfigMap with files/dashboard.json, labelled for Grafana's sidecar.
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}
    annotations: {}
