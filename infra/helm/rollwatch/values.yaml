image:
  # Build and push it yourself: see docs/guides/deploying.md.
  repository: rollwatch
  tag: cpu
  gpuTag: cuda
  pullSecrets: []

# The text of rollwatch.toml, less the tokens: --set-file settings=rollwatch.toml
settings: ""

tokens:
  # A Secret that you make, with one key for each name under `roles`.
  secret: rollwatch-tokens
  roles:
    rollouts: [score]
    operator: [score, label, promote]

stores:
  # Empty: one replica, with SQLite and all data on a volume. For several replicas, name a Secret
  # with ROLLWATCH_STORES__DATABASE and ROLLWATCH_STORES__REGISTRY, and put the other stores on S3.
  secret: ""
  volume:
    size: 20Gi
    storageClass: ""

# More Secrets whose keys become variables, such as DD_API_KEY.
envSecrets: []

# With stores.secret only.
replicas:
  min: 2
  max: 8

resources:
  requests: {cpu: "1", memory: 2Gi}
  limits: {memory: 3Gi}

serviceAccount:
  # Such as a cloud identity, for S3 and CloudWatch.
  annotations: {}

networkPolicy:
  # Only namespaces labelled rollwatch-client=true may then call the service.
  enabled: false
  egressPorts: [443, 5000, 5432, 9090]

training:
  enabled: false
  schedule: "0 3 * * 1"
  resources:
    requests: {cpu: "4", memory: 8Gi}
    limits: {memory: 16Gi}
  gpu:
    # Needs stores.secret, since the volume is on the service's node.
    enabled: false
    resource: nvidia.com/gpu
    nodeSelector:
      nvidia.com/gpu.present: "true"

# Both need the Prometheus Operator. `labels` are those that your Prometheus selects by.
serviceMonitor:
  enabled: false
  labels: {}
alertRules:
  enabled: false
  labels: {}
