# One replica on a volume, which trains on its own node each week.
settings: |
  [prometheus]
  url = "http://prometheus.monitoring.svc:9090"
  preset = "istio"
training:
  enabled: true
