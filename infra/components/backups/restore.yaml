# Only a template for `kubectl create job`. Until BACKUP names a backup, it restores nothing.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: svs-restore
spec:
  suspend: true
  schedule: "0 0 1 1 *"
  concurrencyPolicy: Forbid
  successfulJobsHistoryLimit: 1
  failedJobsHistoryLimit: 1
  jobTemplate:
    spec:
      backoffLimit: 0
      template:
        metadata:
          labels:
            app.kubernetes.io/name: svs-restore
            app.kubernetes.io/part-of: svs
            sidecar.istio.io/inject: "false" # it would keep the pod from ending
        spec:
          serviceAccountName: svs-mlflow # it may use the bucket, and has no right in Kubernetes
          restartPolicy: Never
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            runAsGroup: 10001
            fsGroup: 10001
            seccompProfile: {type: RuntimeDefault}
          initContainers:
            - name: pull
              image: svs
              command: [svs, backups, pull, $(BACKUP), /scratch/dumps]
              env:
                - {name: BACKUP, value: none}
                - {name: TMPDIR, value: /scratch}
                - name: AWS_ACCESS_KEY_ID
                  valueFrom:
                    secretKeyRef: {name: svs-secrets, key: AWS_ACCESS_KEY_ID, optional: true}
                - name: AWS_SECRET_ACCESS_KEY
                  valueFrom:
                    secretKeyRef: {name: svs-secrets, key: AWS_SECRET_ACCESS_KEY, optional: true}
              envFrom:
                - configMapRef: {name: svs-services}
              resources:
                requests: {cpu: 100m, memory: 256Mi}
                limits: {memory: 1Gi}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: scratch, mountPath: /scratch}
          containers:
            - name: restore
              image: postgres:17-bookworm # the server's own, since an older client refuses it
              command: [bash, /scripts/restore.sh, /scratch/dumps]
              env:
                - {name: PGHOST, value: svs-postgres}
                - {name: PGUSER, value: postgres}
                - name: PGPASSWORD
                  valueFrom:
                    secretKeyRef: {name: svs-postgres, key: POSTGRES_PASSWORD}
              resources:
                requests: {cpu: 100m, memory: 128Mi}
                limits: {memory: 1Gi}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: scratch, mountPath: /scratch}
                - {name: scripts, mountPath: /scripts}
          volumes:
            - name: scratch
              emptyDir: {sizeLimit: 20Gi}
            - name: scripts
              configMap: {name: svs-backup-scripts}
