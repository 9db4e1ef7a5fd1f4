# An example. To your own Rollout, add the annotations and the analysis steps.
apiVersion: argoproj.io/v1alpha1
kind: Rollout
metadata:
  name: checkout
  namespace: shop
  annotations:
    notifications.argoproj.io/subscribe.on-rollout-completed.rollwatch: ""
    notifications.argoproj.io/subscribe.on-rollout-aborted.rollwatch: ""
    # For a release that is meant to change a metric:
    # rollwatch/expected-change: cpu +60%
spec:
  replicas: 10
  selector:
    matchLabels:
      app: checkout
  template:
    metadata:
      labels:
        app: checkout
    spec:
      containers:
        - name: checkout
          image: registry.example.com/checkout:1.0.0
          ports:
            - containerPort: 8080
  strategy:
    canary:
      # Steps, not a background analysis: that one holds nothing, so an outage would pass.
      steps:
        - setWeight: 10
        - analysis: &rollwatch
            templates:
              - templateName: rollwatch
            args:
              - name: namespace
                valueFrom:
                  fieldRef:
                    fieldPath: metadata.namespace
              - name: name
                valueFrom:
                  fieldRef:
                    fieldPath: metadata.name
              - name: revision
                valueFrom:
                  podTemplateHashValue: Latest
              - name: stable-revision
                valueFrom:
                  podTemplateHashValue: Stable
              - name: expected-change
                valueFrom:
                  fieldRef:
                    fieldPath: metadata.annotations['rollwatch/expected-change']
        - setWeight: 50
        - analysis: *rollwatch
