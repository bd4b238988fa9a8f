apiVersion: v1
kind: Service
metadata:
  name: memberd
spec:
  selector: { app: memberd }
  ports:
    - { name: http, port: 8080, targetPort: http }
