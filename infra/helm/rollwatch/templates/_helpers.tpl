{{- define "rollwatch.metadata" -}}
name: {{ .Release.Name }}
labels:
  app.kubernetes.io/part-of: rollwatch
{{- end }}

{{- define "rollwatch.selector" -}}
app.kubernetes.io/name: {{ .Release.Name }}
{{- end }}

{{- define "rollwatch.settings" -}}
{{ .Values.settings }}
{{- range $name, $roles := .Values.tokens.roles }}

[service.tokens.{{ $name }}]
token_file = "/run/secrets/rollwatch/{{ $name }}"
roles = {{ toJson $roles }}
{{- end }}
{{- end }}

{{- define "rollwatch.pod" -}}
serviceAccountName: {{ .Release.Name }}
# Kubernetes would add ROLLWATCH_* variables of its own.
enableServiceLinks: false
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{- define "rollwatch.container" -}}
{{- with compact (prepend .Values.envSecrets .Values.stores.secret) }}
envFrom:
  {{- range . }}
  - secretRef: {name: {{ quote . }}}
  {{- end }}
{{- end }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
volumeMounts:
  - {name: settings, mountPath: /etc/rollwatch, readOnly: true}
  - {name: home, mountPath: /var/lib/rollwatch}
  - {name: tmp, mountPath: /tmp}
{{- end }}

{{- define "rollwatch.volumes" -}}
- name: settings
  configMap: {name: {{ .Release.Name }}-settings}
- name: home
  {{- if .Values.stores.secret }}
  emptyDir: {}
  {{- else }}
  persistentVolumeClaim: {claimName: {{ .Release.Name }}}
  {{- end }}
- name: tmp
  emptyDir: {}
{{- end }}
