apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "rollwatch.metadata" . | nindent 2 }}
  {{- with .Values.serviceAccount.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
automountServiceAccountToken: false
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ .Release.Name }}-settings
data:
  rollwatch.toml: {{ include "rollwatch.settings" . | toJson }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "rollwatch.metadata" . | nindent 2 }}
    {{- include "rollwatch.selector" . | nindent 4 }}
spec:
  selector:
    {{- include "rollwatch.selector" . | nindent 4 }}
  ports:
    - {name: http, port: 8000, targetPort: http}
