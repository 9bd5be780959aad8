# The Secret "coverwatch" holds COVERWATCH_DATABASE_URL, KAFKA_SERVERS, PUBLIC_URL, ADMIN_TOKEN and READ_TOKEN.
# Add COVERWATCH_ENCRYPTION_KEYS to encrypt the channels' secrets in the database.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: coverwatch
spec:
  replicas: 3
  # Workers of two releases must not run side by side.
  strategy: { type: Recreate }
  selector:
    matchLabels: { app.kubernetes.io/name: coverwatch }
  template:
    metadata:
      labels: { app.kubernetes.io/name: coverwatch }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: coverwatch }
      containers:
        - name: worker
          image: coverwatch
          envFrom:
            - secretRef: { name: coverwatch }
          ports:
            - { name: http, containerPort: 8080 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 30
            timeoutSeconds: 10
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 10
          resources:
            requests: { cpu: 500m, memory: 1Gi }
            limits: { memory: 2Gi }
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: settings, mountPath: /etc/coverwatch, readOnly: true }
      volumes:
        - name: settings
          configMap: { name: coverwatch }
---
apiVersion: v1
kind: Service
metadata:
  name: coverwatch
spec:
  # A worker is unready while Kafka is down, which is when people need its pages and metrics most.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: coverwatch }
  ports:
    - { name: http, port: 8080, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: coverwatch
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: coverwatch }
