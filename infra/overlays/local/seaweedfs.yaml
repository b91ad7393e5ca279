# An S3 server with the bucket `svs`. It keeps one copy on one disk, so it is for trials only.
apiVersion: v1
kind: Service
metadata:
  name: svs-seaweedfs
spec:
  selector:
    app.kubernetes.io/name: svs-seaweedfs
  ports:
    - port: 8333
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: svs-seaweedfs
spec:
  strategy: {type: Recreate}
  selector:
    matchLabels:
      app.kubernetes.io/name: svs-seaweedfs
  template:
    metadata:
      labels:
        app.kubernetes.io/name: svs-seaweedfs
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
        - name: seaweedfs
          image: chrislusf/seaweedfs:4.18
          command: [weed, server]
          args:
            - -dir=/data
            - -ip=127.0.0.1 # only the S3 port asks for a login, so the other parts stay inside the pod
            - -s3
            - -s3.ip.bind=0.0.0.0
            - -s3.port.iceberg=0
            - -master.peers=none
            - -master.telemetry=false
            - -master.volumeSizeLimitMB=1024
            - -volume.max=50
          env: # without these it would let anyone in, so they are not optional
            - name: AWS_ACCESS_KEY_ID
              valueFrom:
                secretKeyRef: {name: svs-secrets, key: AWS_ACCESS_KEY_ID}
            - name: AWS_SECRET_ACCESS_KEY
              valueFrom:
                secretKeyRef: {name: svs-secrets, key: AWS_SECRET_ACCESS_KEY}
          ports:
            - containerPort: 8333
          startupProbe: # it also makes the bucket, if that is not there yet
            exec:
              command:
                - sh
                - -c
                - printf 's3.bucket.create -name svs\ns3.bucket.list\n' | weed shell -master=127.0.0.1:9333 | grep 'svs.*size'
            timeoutSeconds: 30
            failureThreshold: 30
          readinessProbe:
            httpGet: {path: /healthz, port: 8333}
          livenessProbe:
            tcpSocket: {port: 8333}
            periodSeconds: 30
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: objects, mountPath: /data}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: objects
          persistentVolumeClaim: {claimName: svs-seaweedfs}
        - name: scratch
          emptyDir: {}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: svs-seaweedfs
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 50Gi}
---
# Only svs's own pods.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: svs-seaweedfs
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: svs-seaweedfs
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/part-of: svs
      ports:
        - port: 8333
