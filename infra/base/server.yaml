# `svs serve` follows the alias `champion` by itself, so a promotion needs no rollout.
apiVersion: serving.kserve.io/v1beta1
kind: InferenceService
metadata:
  name: svs
  annotations:
    serving.kserve.io/deploymentMode: Standard
  labels:
    networking.kserve.io/visibility: cluster-local
spec:
  predictor:
    minReplicas: 2 # one answers while the other's node is drained
    maxReplicas: 4
    labels:
      app.kubernetes.io/name: svs-server
      app.kubernetes.io/part-of: svs
      sidecar.istio.io/inject: "false" # it would refuse clients outside the mesh
    automountServiceAccountToken: false
    terminationGracePeriodSeconds: 150 # longer than serve.drain_seconds
    securityContext:
      runAsNonRoot: true
      runAsUser: 10001
      runAsGroup: 10001
      fsGroup: 10001
      seccompProfile: {type: RuntimeDefault}
    containers:
      - name: kserve-container
        image: svs
        command: [svs, serve]
        args: [--host=0.0.0.0, --port=8080, --set=serve.max_jobs=0] # jobs need the component `jobs`
        env:
          - {name: TMPDIR, value: /scratch}
          - {name: OMP_NUM_THREADS, value: "2"}
          - name: SVS_TOKEN # and no database: it reads the registry alone
            valueFrom:
              secretKeyRef: {name: svs-secrets, key: SVS_TOKEN}
          - name: SVS_CLIENT_TOKEN
            valueFrom:
              secretKeyRef: {name: svs-secrets, key: SVS_CLIENT_TOKEN, optional: true}
        envFrom:
          - configMapRef: {name: svs-services}
        ports:
          - {name: http, containerPort: 8080, protocol: TCP}
        startupProbe:
          httpGet: {path: /v2/health/live, port: 8080}
          failureThreshold: 30
        readinessProbe: # it passes once there is a champion
          httpGet: {path: /v2/health/ready, port: 8080}
          timeoutSeconds: 5
        livenessProbe:
          httpGet: {path: /v2/health/live, port: 8080}
          periodSeconds: 30
          timeoutSeconds: 10
        resources:
          requests: {cpu: "1", memory: 2Gi}
          limits: {cpu: "2", memory: 4Gi} # left out, KServe would limit it to one core
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities: {drop: [ALL]}
        volumeMounts:
          - {name: scratch, mountPath: /scratch}
    volumes:
      - name: scratch
        emptyDir: {sizeLimit: 10Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: svs-server
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow # before the first champion none is ready, which would block every drain
  selector:
    matchLabels:
      app.kubernetes.io/name: svs-server
