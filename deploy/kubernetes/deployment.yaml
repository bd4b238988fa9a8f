# Set the image and the store, and first create the secret:
#   kubectl create secret generic memberd --from-literal=MEMBERD_ADMIN_TOKEN=... \
#     --from-literal=AWS_ACCESS_KEY_ID=... --from-literal=AWS_SECRET_ACCESS_KEY=...
# On a new store the pods are unready, so send the first list to a pod, and not to the Service:
#   kubectl port-forward deployment/memberd 8080
apiVersion: apps/v1
kind: Deployment
metadata:
  name: memberd
spec:
  # The autoscaler owns the number of replicas.
  selector:
    matchLabels: { app: memberd }
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  template:
    metadata:
      labels: { app: memberd }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8080"
    spec:
      automountServiceAccountToken: false
      # A service named memberd would otherwise put MEMBERD_* variables in the environment.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: memberd }
      containers:
        - name: memberd
          image: memberd:0.1.0
          env:
            - { name: MEMBERD_STORE, value: "s3://your-bucket/memberd" }
            # A pod gets no traffic until it has these sets. Put commas between their names.
            - { name: MEMBERD_REQUIRE_SET, value: default }
            - { name: AWS_REGION, value: us-east-1 }
            - { name: MEMBERD_CACHE, value: /data }
            - { name: MEMBERD_CONFIRM_DELETES, value: "true" }
            - { name: MEMBERD_LOG_FORMAT, value: json }
            - { name: MEMBERD_SHUTDOWN_DELAY, value: 5s }
          envFrom:
            - secretRef: { name: memberd }
          ports:
            - { name: http, containerPort: 8080 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
          # Enough for about 15 million keys of 20 bytes; docs/operations/memory.md has the sizing.
          resources:
            requests: { cpu: 500m, memory: 1Gi }
            limits: { cpu: "2", memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: cache, mountPath: /data }
      volumes:
        - name: cache
          emptyDir: { sizeLimit: 2Gi }
