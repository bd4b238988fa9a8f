apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: memberd
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: memberd }
  minReplicas: 3
  maxReplicas: 12
  # Do not scale on memory. Every replica holds every set, so memory says nothing about load.
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: { type: Utilization, averageUtilization: 70 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: memberd
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: memberd }
