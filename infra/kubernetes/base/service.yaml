apiVersion: v1
kind: Service
metadata:
  name: rollwatch
spec:
  selector:
    app.kubernetes.io/name: rollwatch
  ports:
    - name: http
      port: 8000
      targetPort: http
