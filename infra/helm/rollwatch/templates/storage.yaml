{{- if not .Values.stores.secret }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "rollwatch.metadata" . | nindent 2 }}
  annotations:
    # Labels and models outlive `helm uninstall`.
    helm.sh/resource-policy: keep
spec:
  accessModes: [ReadWriteOnce]
  {{- with .Values.stores.volume.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests: {storage: {{ .Values.stores.volume.size }}}
{{- end }}
