# For the cluster that cluster.sh makes. Replace BUCKET, IMAGE and both TAGs.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

namespace: kubeflow # a standalone KFP runs every pipeline in its own namespace

resources:
  - ../../base

images:
  - {name: svs, newName: IMAGE, newTag: TAG-cpu}
  - {name: svs-pipeline, newName: IMAGE, newTag: TAG-cuda}

configMapGenerator:
  - name: svs-services
    behavior: merge
    options:
      disableNameSuffixHash: true
    literals:
      - SVS_BUCKET=gs://BUCKET/svs

patches:
  - target: {kind: StatefulSet, name: svs-postgres}
    patch: |
      - {op: add, path: /spec/volumeClaimTemplates/0/spec/storageClassName, value: premium-rwo}
  # Workload Identity works only on nodes that run GKE's metadata server.
  - target: {kind: Deployment}
    patch: |
      - op: add
        path: /spec/template/spec/nodeSelector
        value: {iam.gke.io/gke-metadata-server-enabled: "true"}
  - target: {kind: CronJob, name: svs-(backup|restore|schedules)}
    patch: |
      - op: add
        path: /spec/jobTemplate/spec/template/spec/nodeSelector
        value: {iam.gke.io/gke-metadata-server-enabled: "true"}
  - target: {kind: ClusterTrainingRuntime}
    patch: |
      - op: add
        path: /spec/template/spec/replicatedJobs/0/template/spec/template/spec/nodeSelector
        value: {iam.gke.io/gke-metadata-server-enabled: "true"}

replacements:
  - source: {kind: ServiceAccount, name: svs-dashboard, fieldPath: metadata.namespace}
    targets:
      - select: {kind: ClusterRoleBinding}
        fieldPaths: [metadata.name]
        options: {delimiter: ., index: 1}
  # Runs that the dashboard starts use the image of the runtime.
  - source:
      kind: ClusterTrainingRuntime
      fieldPath: spec.template.spec.replicatedJobs.0.template.spec.template.spec.containers.0.image
    targets:
      - select: {kind: ConfigMap, name: svs-services}
        fieldPaths: [data.SVS_IMAGE]
        options: {create: true}
