# For kind or minikube: no GPU, and an emulator in place of the bucket. Replace TAG with `make image`'s.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

namespace: kubeflow # a standalone KFP runs every pipeline in its own namespace

resources:
  - ../../base
  - storage.yaml

images:
  - {name: svs, newTag: TAG}
  - {name: svs-pipeline, newName: svs, newTag: TAG}

configMapGenerator:
  - name: svs-services
    behavior: merge
    options:
      disableNameSuffixHash: true
    literals:
      - SVS_BUCKET=gs://svs/local
      - STORAGE_EMULATOR_HOST=http://svs-storage:4443
      - NO_GCE_CHECK=true

# Runs that the dashboard starts use the image of the runtime.
replacements:
  - source:
      kind: ClusterTrainingRuntime
      fieldPath: spec.template.spec.replicatedJobs.0.template.spec.template.spec.containers.0.image
    targets:
      - select: {kind: ConfigMap, name: svs-services}
        fieldPaths: [data.SVS_IMAGE]
        options: {create: true}
