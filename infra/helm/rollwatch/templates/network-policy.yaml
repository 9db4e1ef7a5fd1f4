{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "rollwatch.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "rollwatch.selector" . | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {rollwatch-client: "true"}
      ports:
        - port: http
  egress:
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
    - ports:
        {{- range .Values.networkPolicy.egressPorts }}
        - port: {{ . }}
        {{- end }}
    # Where clouds hand a pod its identity.
    - to:
        - ipBlock: {cidr: 169.254.0.0/16}
      ports:
        - port: 80
        - port: 988
{{- end }}
