# An emulator of Cloud Storage, with the bucket `svs`. It has no login, and is for trials only.
apiVersion: v1
kind: Service
metadata:
  name: svs-storage
spec:
  selector:
    app.kubernetes.io/name: svs-storage
  ports:
    - port: 4443
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: svs-storage
spec:
  strategy: {type: Recreate}
  selector:
    matchLabels:
      app.kubernetes.io/name: svs-storage
  template:
    metadata:
      labels:
        app.kubernetes.io/name: svs-storage
        app.kubernetes.io/part-of: svs
        sidecar.istio.io/inject: "false" # it would refuse the steps, which have none
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: storage
          image: fsouza/fake-gcs-server:1.52.2
          args:
            - -scheme=http
            - -port=4443
            - -backend=filesystem
            - -filesystem-root=/storage
            - -data=/seed # each folder in it becomes a bucket
            - -external-url=http://svs-storage:4443
            - -public-host=svs-storage:4443
          ports:
            - containerPort: 4443
          readinessProbe:
            httpGet: {path: /storage/v1/b/svs, port: 4443}
          livenessProbe:
            tcpSocket: {port: 4443}
            periodSeconds: 30
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: objects, mountPath: /storage}
            - {name: seed, mountPath: /seed/svs}
      volumes:
        - name: objects
          persistentVolumeClaim: {claimName: svs-storage}
        - name: seed
          emptyDir: {}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: svs-storage
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 50Gi}
---
# Only svs's own pods.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: svs-storage
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: svs-storage
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/part-of: svs
      ports:
        - port: 4443
