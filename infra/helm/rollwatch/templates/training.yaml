{{- if .Values.training.enabled }}
{{- $gpu := .Values.training.gpu }}
{{- $resources := deepCopy .Values.training.resources }}
{{- if $gpu.enabled }}
  {{- if not .Values.stores.secret }}
    {{- fail "training.gpu needs stores.secret: the volume is on the service's node" }}
  {{- end }}
  {{- $resources = merge $resources (dict "limits" (dict $gpu.resource 1)) }}
{{- end }}
apiVersion: batch/v1
kind: CronJob
metadata:
  name: {{ .Release.Name }}-training
  labels:
    app.kubernetes.io/part-of: rollwatch
spec:
  schedule: {{ quote .Values.training.schedule }}
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      activeDeadlineSeconds: 43200
      template:
        metadata:
          labels:
            app.kubernetes.io/name: {{ .Release.Name }}-training
        spec:
          restartPolicy: Never
          {{- include "rollwatch.pod" . | nindent 10 }}
          {{- if $gpu.enabled }}
          nodeSelector: {{ toJson $gpu.nodeSelector }}
          tolerations:
            - {key: {{ quote $gpu.resource }}, operator: Exists}
          {{- else if not .Values.stores.secret }}
          # It shares the service's volume, and SQLite needs both on one node.
          affinity:
            podAffinity:
              requiredDuringSchedulingIgnoredDuringExecution:
                - topologyKey: kubernetes.io/hostname
                  labelSelector:
                    matchLabels:
                      {{- include "rollwatch.selector" . | nindent 22 }}
          {{- end }}
          containers:
            - name: training
              {{- $tag := ternary .Values.image.gpuTag .Values.image.tag $gpu.enabled }}
              {{- $image := printf "%s:%s" .Values.image.repository $tag | quote }}
              image: {{ $image }}
              env:
                - {name: ROLLWATCH_IMAGE, value: {{ $image }}}
              args: [run, --device, {{ ternary "cuda" "cpu" $gpu.enabled }}]
              resources: {{ toJson $resources }}
              {{- include "rollwatch.container" . | nindent 14 }}
          volumes:
            {{- include "rollwatch.volumes" . | nindent 12 }}
{{- end }}
