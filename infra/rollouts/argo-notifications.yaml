# Tells rollwatch how each rollout ended. If you have this ConfigMap already, add these keys to it,
# and the two templates to the `send` lists of your triggers.
# $rollwatch-token is that key of the Secret argo-rollouts-notification-secret.
apiVersion: v1
kind: ConfigMap
metadata:
  name: argo-rollouts-notification-configmap
  namespace: argo-rollouts
data:
  service.webhook.rollwatch: |
    url: http://rollwatch.rollwatch.svc:8000
    headers:
      - name: Authorization
        value: Bearer $rollwatch-token
      - name: Content-Type
        value: application/json
  trigger.on-rollout-completed: |
    - send: [rollwatch-succeeded]
  trigger.on-rollout-aborted: |
    - send: [rollwatch-rolled-back]
  template.rollwatch-succeeded: |
    webhook:
      rollwatch:
        method: POST
        path: /v1/argo/outcome
        body: |
          {
            "namespace": "{{.rollout.metadata.namespace}}",
            "name": "{{.rollout.metadata.name}}",
            "revision": "{{.rollout.status.currentPodHash}}",
            "outcome": "succeeded"
          }
  template.rollwatch-rolled-back: |
    webhook:
      rollwatch:
        method: POST
        path: /v1/argo/outcome
        body: |
          {
            "namespace": "{{.rollout.metadata.namespace}}",
            "name": "{{.rollout.metadata.name}}",
            "revision": "{{.rollout.status.currentPodHash}}",
            "outcome": "rolled_back"
          }
