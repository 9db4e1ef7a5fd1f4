apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: rollwatch
labels:
  - pairs:
      app.kubernetes.io/part-of: rollwatch
resources:
  - namespace.yaml
  - account.yaml
  - deployment.yaml
  - service.yaml
  - autoscaler.yaml
  - disruption-budget.yaml
  - network-policy.yaml
configMapGenerator:
  - name: rollwatch-settings
    files:
      - rollwatch.toml
