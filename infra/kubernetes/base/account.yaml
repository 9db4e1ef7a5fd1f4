# It has no rights in the cluster. Bind a cloud identity to it to reach S3 without keys.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: rollwatch
automountServiceAccountToken: false
