apiVersion: apps/v1
kind: Deployment
metadata:
  name: rollwatch
spec:
  # The autoscaler owns the number of replicas.
  selector:
    matchLabels:
      app.kubernetes.io/name: rollwatch
  strategy:
    rollingUpdate:
      maxUnavailable: 0
      maxSurge: 1
  template:
    metadata:
      labels:
        app.kubernetes.io/name: rollwatch
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8000"
    spec:
      serviceAccountName: rollwatch
      # Kubernetes would add ROLLWATCH_* variables of its own.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: rollwatch
      containers:
        - name: rollwatch
          image: rollwatch:cpu
          ports:
            - name: http
              containerPort: 8000
          env:
            # Named on its own so that a pod without it fails, and does not fall back to SQLite.
            - name: ROLLWATCH_STORES__DATABASE
              valueFrom:
                secretKeyRef:
                  name: rollwatch-stores
                  key: ROLLWATCH_STORES__DATABASE
            - name: ROLLWATCH_STORES__REGISTRY
              valueFrom:
                secretKeyRef:
                  name: rollwatch-stores
                  key: ROLLWATCH_STORES__REGISTRY
          envFrom:
            - secretRef:
                name: rollwatch-stores
          resources:
            requests:
              cpu: "1"
              memory: 2Gi
            limits:
              memory: 3Gi
          startupProbe:
            httpGet:
              path: /healthz
              port: http
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet:
              path: /readyz
              port: http
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet:
              path: /healthz
              port: http
            periodSeconds: 15
            timeoutSeconds: 10
            failureThreshold: 4
          lifecycle:
            # Keeps answering until the Service has stopped sending requests here.
            preStop:
              exec:
                command: ["sleep", "5"]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: ["ALL"]
          volumeMounts:
            - name: settings
              mountPath: /etc/rollwatch
              readOnly: true
            - name: tokens
              mountPath: /run/secrets/rollwatch
              readOnly: true
            - name: home
              mountPath: /var/lib/rollwatch
            - name: tmp
              mountPath: /tmp
      volumes:
        - name: settings
          configMap:
            name: rollwatch-settings
        - name: tokens
          secret:
            secretName: rollwatch-tokens
        - name: home
          emptyDir: {}
        - name: tmp
          emptyDir: {}
