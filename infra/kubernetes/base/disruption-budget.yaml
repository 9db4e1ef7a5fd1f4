apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: rollwatch
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: rollwatch
