# Reads Datadog, and is itself watched by the Prometheus Operator.
settings: |
  [datadog]
  site = "datadoghq.eu"
  env = "prod"
envSecrets: [datadog-keys]
serviceMonitor:
  enabled: true
  labels: {release: prometheus}
alertRules:
  enabled: true
  labels: {release: prometheus}
