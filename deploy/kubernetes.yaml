# The Secret "coverwatch" holds COVERWATCH_DATABASE_URL, KAFKA_SERVERS, PUBLIC_URL, ADMIN_TOKEN, READ_TOKEN
# and FORWARDED_ALLOW_IPS.
# Add COVERWATCH_ENCRYPTION_KEYS to encrypt the channels' secrets in the database.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: coverwatch
spec:
  # Each may open 43 connections to Postgres, which by default allows 100. Raise max_connections before adding a third.
  replicas: 2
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
          env:
            # The ingress controller's addresses or ranges, or 127.0.0.1 if there is none. It is required, since all
            # visitors would otherwise count as one, and ten wrong tokens would lock everybody out.
            - name: FORWARDED_ALLOW_IPS
              valueFrom:
                secretKeyRef: { name: coverwatch, key: FORWARDED_ALLOW_IPS }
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
          # Not /readyz: that fails while Kafka is down, which is when people need the pages and metrics most.
          readinessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 10
          lifecycle:
            # Keeps answering until the Service has stopped sending requests.
            preStop:
              sleep: { seconds: 5 }
          resources:
            requests: { cpu: 500m, memory: 1Gi }
            limits: { memory: 2Gi }
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: settings, mountPath: /etc/coverwatch, readOnly: true }
            - { name: scratch, mountPath: /tmp }
      volumes:
        - name: settings
          configMap: { name: coverwatch }
        - { name: scratch, emptyDir: {} }
---
apiVersion: v1
kind: Service
metadata:
  name: coverwatch
spec:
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
