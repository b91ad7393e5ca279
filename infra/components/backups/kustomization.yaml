# Backs the three databases up to $SVS_BUCKET/backups every night, and can restore them.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

resources:
  - backup.yaml
  - restore.yaml

labels:
  - pairs:
      app.kubernetes.io/part-of: svs

configMapGenerator:
  - name: svs-backup-scripts
    files:
      - dump.sh
      - restore.sh
