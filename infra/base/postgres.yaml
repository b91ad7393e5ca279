# Three databases: svs's records, Optuna's studies and MLflow's.
apiVersion: v1
kind: Service
metadata:
  name: svs-postgres
spec:
  selector:
    app.kubernetes.io/name: svs-postgres
  ports:
    - port: 5432
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: svs-postgres
spec:
  serviceName: svs-postgres
  selector:
    matchLabels:
      app.kubernetes.io/name: svs-postgres
  template:
    metadata:
      labels:
        app.kubernetes.io/name: svs-postgres
        app.kubernetes.io/part-of: svs
        sidecar.istio.io/inject: "false" # it would refuse the steps, which have none
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        seccompProfile: {type: RuntimeDefault}
        fsGroupChangePolicy: OnRootMismatch
      containers:
        - name: postgres
          image: postgres:17-bookworm
          args: [-c, max_connections=500] # each search worker holds a few
          env:
            - {name: PGDATA, value: /var/lib/postgresql/data/svs} # the volume's own root is not empty
          envFrom:
            - secretRef: {name: svs-postgres}
          ports:
            - containerPort: 5432
          # Over TCP, which stays closed until databases.sql has run. A recovery may take long, so only
          # the port's closing, once it has been open, restarts the pod.
          startupProbe:
            tcpSocket: {port: 5432}
            failureThreshold: 60
          readinessProbe:
            exec:
              command: [pg_isready, --host=127.0.0.1, --username=postgres]
            timeoutSeconds: 5
          livenessProbe:
            tcpSocket: {port: 5432}
            periodSeconds: 30
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/postgresql/data}
            - {name: init, mountPath: /docker-entrypoint-initdb.d}
            - {name: scratch, mountPath: /var/run/postgresql, subPath: run}
            - {name: scratch, mountPath: /tmp, subPath: tmp}
      volumes:
        - name: init
          configMap: {name: svs-postgres-init}
        - name: scratch
          emptyDir: {sizeLimit: 1Gi}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
