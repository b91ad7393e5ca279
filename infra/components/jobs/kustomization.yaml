# Turns the server's jobs on, with a volume that its replicas share: any of them may get a job's next request.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

resources:
  - volume.yaml

labels:
  - pairs:
      app.kubernetes.io/part-of: svs

patches:
  - target: {kind: InferenceService}
    patch: |
      - {op: test, path: /spec/predictor/containers/0/args/2, value: --set=serve.max_jobs=0}
      - {op: replace, path: /spec/predictor/containers/0/args/2, value: --set=serve.job_folder=/jobs}
      - {op: add, path: /spec/predictor/containers/0/volumeMounts/-, value: {name: jobs, mountPath: /jobs}}
      - {op: add, path: /spec/predictor/volumes/-, value: {name: jobs, persistentVolumeClaim: {claimName: svs-jobs}}}
