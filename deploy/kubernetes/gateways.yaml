apiVersion: apps/v1
kind: Deployment
metadata:
  name: strew
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: strew}
  template:
    metadata:
      labels: {app.kubernetes.io/name: strew}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 90
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: strew}
      containers:
        - name: gateway
          image: strew
          args: [serve, --config, /etc/strew/strew.toml]
          envFrom:
            - secretRef: {name: strew}
          # Named, so that a pod cannot start without them and make a root key of its own.
          env:
            - name: STREW_ACCESS_KEY
              valueFrom:
                secretKeyRef: {name: strew, key: STREW_ACCESS_KEY}
            - name: STREW_SECRET_KEY
              valueFrom:
                secretKeyRef: {name: strew, key: STREW_SECRET_KEY}
          ports:
            - {name: s3, containerPort: 9000}
            - {name: api, containerPort: 9001}
          startupProbe:
            httpGet: {path: /healthz, port: api}
            periodSeconds: 2
            failureThreshold: 150
          # A restart cannot mend the catalog, so only readiness depends on it.
          livenessProbe:
            httpGet: {path: /healthz, port: api}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: api}
            periodSeconds: 5
            timeoutSeconds: 5
          lifecycle:
            # Keep accepting until the Service has stopped sending.
            preStop:
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: "1", memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/strew, readOnly: true}
            - {name: master-key, mountPath: /etc/strew-key, readOnly: true}
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: settings
          configMap: {name: strew}
        - name: master-key
          secret: {secretName: strew-master-key, defaultMode: 288}  # 0440
        - name: data
          emptyDir: {}
        - name: tmp
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: strew
spec:
  selector: {app.kubernetes.io/name: strew}
  ports:
    - {name: s3, port: 9000, targetPort: s3}
    - {name: api, port: 9001, targetPort: api}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: strew
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: strew}
