apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "rollwatch.metadata" . | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "rollwatch.selector" . | nindent 6 }}
  {{- if .Values.stores.secret }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  {{- else }}
  replicas: 1
  # Two nodes must never share SQLite's files.
  strategy: {type: Recreate}
  {{- end }}
  template:
    metadata:
      labels:
        {{- include "rollwatch.selector" . | nindent 8 }}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8000"
        checksum/settings: {{ include "rollwatch.settings" . | sha256sum | quote }}
    spec:
      {{- include "rollwatch.pod" . | nindent 6 }}
      terminationGracePeriodSeconds: 60
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "rollwatch.selector" . | nindent 14 }}
      containers:
        - name: rollwatch
          image: {{ printf "%s:%s" .Values.image.repository .Values.image.tag | quote }}
          ports:
            - {name: http, containerPort: 8000}
          {{- with $secret := .Values.stores.secret }}
          # Named on their own, so that a pod without them fails and does not fall back to SQLite.
          env:
            {{- range list "ROLLWATCH_STORES__DATABASE" "ROLLWATCH_STORES__REGISTRY" }}
            - name: {{ . }}
              valueFrom:
                secretKeyRef: {name: {{ quote $secret }}, key: {{ . }}}
            {{- end }}
          {{- end }}
          resources: {{ toJson .Values.resources }}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 15
            timeoutSeconds: 10
            failureThreshold: 4
          lifecycle:
            # Keeps answering until the Service has stopped sending requests here.
            preStop:
              exec: {command: [sleep, "5"]}
          {{- include "rollwatch.container" . | nindent 10 }}
            - {name: tokens, mountPath: /run/secrets/rollwatch, readOnly: true}
      volumes:
        {{- include "rollwatch.volumes" . | nindent 8 }}
        - name: tokens
          secret: {secretName: {{ quote .Values.tokens.secret }}}
