# For kind or minikube: no GPU, and SeaweedFS as the bucket. Replace TAG with `make image`'s.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

namespace: kubeflow # a standalone KFP runs every pipeline in its own namespace

resources:
  - ../../base
  - seaweedfs.yaml

images:
  - {name: svs, newTag: TAG}
  - {name: svs-pipeline, newName: svs, newTag: TAG}

configMapGenerator:
  - name: svs-services
    behavior: merge
    options:
      disableNameSuffixHash: true
    literals:
      - SVS_BUCKET=s3://svs/local
      - AWS_ENDPOINT_URL=http://svs-seaweedfs:8333
      - AWS_DEFAULT_REGION=us-east-1

patches:
  - target: {kind: InferenceService}
    patch: |
      - {op: replace, path: /spec/predictor/minReplicas, value: 1}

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
