# Also the place to run commands: `kubectl exec deploy/svs-dashboard -- svs ...` has every address.
apiVersion: v1
kind: Service
metadata:
  name: svs-dashboard
spec:
  selector:
    app.kubernetes.io/name: svs-dashboard
  ports:
    - port: 8050
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: svs-dashboard
spec:
  replicas: 1 # its forms carry a token that only the process that made them knows
  selector:
    matchLabels:
      app.kubernetes.io/name: svs-dashboard
  template:
    metadata:
      labels:
        app.kubernetes.io/name: svs-dashboard
        app.kubernetes.io/part-of: svs
    spec:
      serviceAccountName: svs-dashboard
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: dashboard
          image: svs
          command: [svs, dashboard]
          args: [--host=0.0.0.0, --port=8050, --allow-host=svs-dashboard]
          env:
            - {name: TMPDIR, value: /scratch}
            - {name: OMP_NUM_THREADS, value: "2"}
            - name: SVS_NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
          envFrom:
            - configMapRef: {name: svs-services}
            - secretRef: {name: svs-secrets}
          ports:
            - {name: http, containerPort: 8050}
          # Every page asks for the token, so the port is what can be probed.
          startupProbe:
            tcpSocket: {port: 8050}
            failureThreshold: 30
          readinessProbe:
            tcpSocket: {port: 8050}
          livenessProbe:
            tcpSocket: {port: 8050}
            periodSeconds: 30
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /scratch}
            - {name: kfp-token, mountPath: /var/run/secrets/kubeflow/pipelines, readOnly: true}
      volumes:
        - name: scratch
          emptyDir: {sizeLimit: 50Gi} # it pulls a data version to list or play its songs
        - name: kfp-token # a multi-user KFP refuses the account's usual token, and a standalone one asks for none
          projected:
            sources:
              - serviceAccountToken: {audience: pipelines.kubeflow.org, path: token}
