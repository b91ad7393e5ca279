# A Job could not be applied again with another image or file. This also waits out a KFP that is not up yet.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: svs-schedules
spec:
  schedule: "*/10 * * * *"
  concurrencyPolicy: Forbid
  successfulJobsHistoryLimit: 1
  failedJobsHistoryLimit: 1
  jobTemplate:
    spec:
      backoffLimit: 0 # the next one is ten minutes away
      activeDeadlineSeconds: 600
      template:
        metadata:
          labels:
            app.kubernetes.io/name: svs-schedules
            app.kubernetes.io/part-of: svs
            sidecar.istio.io/inject: "false" # it would keep the pod from ending
        spec:
          serviceAccountName: svs-dashboard
          restartPolicy: Never
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            runAsGroup: 10001
            fsGroup: 10001
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: apply
              image: svs
              command: [svs, schedule, apply, /etc/svs/schedules.yaml] # --prune would remove those made in the dashboard
              env:
                - {name: TMPDIR, value: /scratch}
                - name: SVS_NAMESPACE
                  valueFrom:
                    fieldRef: {fieldPath: metadata.namespace}
              envFrom:
                - configMapRef: {name: svs-services}
                - secretRef: {name: svs-secrets}
              resources:
                requests: {cpu: 100m, memory: 1Gi}
                limits: {memory: 2Gi}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: scratch, mountPath: /scratch}
                - {name: schedules, mountPath: /etc/svs}
                - {name: kfp-token, mountPath: /var/run/secrets/kubeflow/pipelines, readOnly: true}
          volumes:
            - name: scratch
              emptyDir: {sizeLimit: 1Gi}
            - name: schedules
              configMap: {name: svs-schedules}
            - name: kfp-token
              projected:
                sources:
                  - serviceAccountToken: {audience: pipelines.kubeflow.org, path: token}
