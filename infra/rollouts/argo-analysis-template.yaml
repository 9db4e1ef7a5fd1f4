# Needs Argo Rollouts 1.8 or later, for consecutiveSuccessLimit. See docs/guides/rollouts.md.
apiVersion: argoproj.io/v1alpha1
kind: AnalysisTemplate
metadata:
  name: rollwatch
spec:
  args:
    - name: namespace
    - name: name
    - name: revision
    - name: stable-revision
    - name: expected-change
      value: ""
    - name: url
      value: http://rollwatch.rollwatch.svc:8000
    - name: token
      valueFrom:
        secretKeyRef:
          name: rollwatch-token
          key: token
  metrics:
    - name: rollwatch
      interval: 30s
      # The step passes after five sound minutes in a row.
      consecutiveSuccessLimit: 10
      successCondition: result.action == "pass"
      failureCondition: result.action == "rollback"
      failureLimit: 0
      # "wait" and "pause" are inconclusive. After 40 minutes, Argo pauses for a person.
      # Keep that longer than service.waiting_deadline_seconds, so that its action comes first.
      count: 80
      inconclusiveLimit: 80
      # While rollwatch is down, Argo tries again every 10 seconds. By default it would abort at
      # the fifth try. This holds the rollout for a week.
      consecutiveErrorLimit: 60480
      provider:
        web:
          url: "{{args.url}}/v1/argo/measure"
          method: POST
          timeoutSeconds: 20
          headers:
            - key: Authorization
              value: "Bearer {{args.token}}"
          jsonBody:
            namespace: "{{args.namespace}}"
            name: "{{args.name}}"
            revision: "{{args.revision}}"
            stable_revision: "{{args.stable-revision}}"
            expected_change: "{{args.expected-change}}"
          jsonPath: "{$}"
