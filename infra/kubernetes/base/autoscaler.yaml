apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: rollwatch
spec:
  scaleTargetRef:
    apiVersion: apps/v1
    kind: Deployment
    name: rollwatch
  minReplicas: 2
  maxReplicas: 8
  metrics:
    - type: Resource
      resource:
        name: cpu
        target:
          type: Utilization
          averageUtilization: 70
  behavior:
    # A replica that takes over a rollout must replay it first, so shrink slowly.
    scaleDown:
      stabilizationWindowSeconds: 900
