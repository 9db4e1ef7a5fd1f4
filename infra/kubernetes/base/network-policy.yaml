apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: rollwatch
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: rollwatch
  policyTypes: ["Ingress", "Egress"]
  ingress:
    # Label the namespaces of Argo Rollouts or Flagger, Prometheus, Airflow and your ingress.
    - from:
        - namespaceSelector:
            matchLabels:
              rollwatch-client: "true"
      ports:
        - port: http
  egress:
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
    - ports:
        - port: 443 # S3, and the rollback webhook
        - port: 5000 # MLflow
        - port: 5432 # PostgreSQL
        - port: 9090 # Prometheus
    # Where clouds hand a pod its identity.
    - to:
        - ipBlock: {cidr: 169.254.0.0/16}
      ports:
        - port: 80
        - port: 988
