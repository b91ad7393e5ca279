# An overlay gives the namespace, the two images and SVS_BUCKET. The Secrets are only named: see infra/secrets.sh.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - accounts.yaml
  - cleanup.yaml
  - dashboard.yaml
  - mlflow.yaml
  - network.yaml
  - postgres.yaml
  - runtime.yaml
  - server.yaml

labels:
  - pairs:
      app.kubernetes.io/part-of: svs

configMapGenerator:
  - name: svs-services
    options:
      disableNameSuffixHash: true # the pipeline's pods ask for it by name
    literals:
      - MLFLOW_TRACKING_URI=http://svs-mlflow:5000
      - SVS_KFP_HOST=http://ml-pipeline.kubeflow:8888
  - name: svs-postgres-init
    files:
      - databases.sql
