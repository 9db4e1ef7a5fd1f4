apiVersion: batch/v1
kind: CronJob
metadata:
  name: rollwatch-training
  labels:
    app.kubernetes.io/part-of: rollwatch
spec:
  schedule: "0 3 * * 1"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      activeDeadlineSeconds: 43200
      template:
        metadata:
          labels:
            app.kubernetes.io/name: rollwatch-training
        spec:
          restartPolicy: Never
          serviceAccountName: rollwatch
          enableServiceLinks: false
          nodeSelector:
            nvidia.com/gpu.present: "true"
          tolerations:
            - key: nvidia.com/gpu
              operator: Exists
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            runAsGroup: 10001
            fsGroup: 10001
            seccompProfile:
              type: RuntimeDefault
          containers:
            - name: training
              image: rollwatch:cuda
              args: ["run", "--device", "cuda"]
              env:
                - name: ROLLWATCH_IMAGE
                  value: rollwatch:cuda
              envFrom:
                - secretRef:
                    name: rollwatch-stores
              resources:
                requests:
                  cpu: "4"
                  memory: 8Gi
                limits:
                  memory: 16Gi
                  nvidia.com/gpu: 1
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities:
                  drop: ["ALL"]
              volumeMounts:
                - name: settings
                  mountPath: /etc/rollwatch
                  readOnly: true
                - name: home
                  mountPath: /var/lib/rollwatch
                - name: tmp
                  mountPath: /tmp
          volumes:
            - name: settings
              configMap:
                name: rollwatch-settings
            - name: home
              emptyDir: {}
            - name: tmp
              emptyDir: {}
