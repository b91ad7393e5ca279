# It runs from svs's image, so the server and its clients are always the same version.
apiVersion: v1
kind: Service
metadata:
  name: svs-mlflow
spec:
  selector:
    app.kubernetes.io/name: svs-mlflow
  ports:
    - port: 5000
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: svs-mlflow
spec:
  strategy:
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1} # the old server is stopped before the new one migrates
  selector:
    matchLabels:
      app.kubernetes.io/name: svs-mlflow
  template:
    metadata:
      labels:
        app.kubernetes.io/name: svs-mlflow
        app.kubernetes.io/part-of: svs
        sidecar.istio.io/inject: "false" # it would refuse the steps, which have none
    spec:
      serviceAccountName: svs-mlflow
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: migrate # the server refuses the database of an earlier MLflow
          image: svs
          command: [mlflow, db, upgrade, $(MLFLOW_BACKEND_STORE_URI)]
          env:
            - {name: TMPDIR, value: /scratch}
            - name: MLFLOW_BACKEND_STORE_URI
              valueFrom:
                secretKeyRef: {name: svs-postgres, key: MLFLOW_DATABASE_URL}
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {memory: 3Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /scratch}
      containers:
        - name: mlflow
          image: svs
          command: [mlflow, server]
          args:
            - --host=0.0.0.0
            - --port=5000
            - --workers=2
            - --artifacts-destination=$(SVS_BUCKET)/mlflow
            # To any other name it answers 403, while /health stays 200.
            - --allowed-hosts=svs-mlflow:5000,localhost:*,127.0.0.1:*
          env:
            - {name: TMPDIR, value: /scratch}
            - {name: MLFLOW_SERVER_ENABLE_JOB_EXECUTION, value: "false"}
            - name: MLFLOW_BACKEND_STORE_URI
              valueFrom:
                secretKeyRef: {name: svs-postgres, key: MLFLOW_DATABASE_URL}
            - name: AWS_ACCESS_KEY_ID
              valueFrom:
                secretKeyRef: {name: svs-secrets, key: AWS_ACCESS_KEY_ID, optional: true}
            - name: AWS_SECRET_ACCESS_KEY
              valueFrom:
                secretKeyRef: {name: svs-secrets, key: AWS_SECRET_ACCESS_KEY, optional: true}
          envFrom:
            - configMapRef: {name: svs-services}
          ports:
            - containerPort: 5000
          startupProbe:
            httpGet: {path: /health, port: 5000}
            failureThreshold: 30
          readinessProbe:
            httpGet: {path: /health, port: 5000}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /health, port: 5000}
            periodSeconds: 30
            timeoutSeconds: 10
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {memory: 3Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /scratch}
      volumes:
        - name: scratch
          emptyDir: {sizeLimit: 10Gi}
