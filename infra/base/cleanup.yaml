# Deletes the TrainJob of a run that ended without its last pod, so that no GPU trains for nobody.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: svs-cleanup
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: svs-cleanup
rules:
  - apiGroups: [trainer.kubeflow.org]
    resources: [trainjobs]
    verbs: [list, delete]
  - apiGroups: [argoproj.io]
    resources: [workflows]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: svs-cleanup
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: svs-cleanup
subjects:
  - kind: ServiceAccount
    name: svs-cleanup
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: svs-cleanup
spec:
  schedule: "*/2 * * * *"
  concurrencyPolicy: Forbid
  successfulJobsHistoryLimit: 1
  failedJobsHistoryLimit: 1
  jobTemplate:
    spec:
      backoffLimit: 0 # the next one is two minutes away
      activeDeadlineSeconds: 600 # one that hangs would hold back all later ones
      template:
        metadata:
          labels:
            app.kubernetes.io/name: svs-cleanup
            app.kubernetes.io/part-of: svs
            sidecar.istio.io/inject: "false" # it would keep the pod from ending
        spec:
          serviceAccountName: svs-cleanup
          restartPolicy: Never
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            runAsGroup: 10001
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: cleanup
              image: svs
              command: [python, -m, svs.cluster.cleanup]
              env:
                - name: SVS_NAMESPACE
                  valueFrom:
                    fieldRef: {fieldPath: metadata.namespace}
              resources:
                requests: {cpu: 50m, memory: 128Mi}
                limits: {memory: 256Mi}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
