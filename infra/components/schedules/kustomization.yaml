# Keeps the cluster's schedules as the overlay's ConfigMap svs-schedules declares them, in the file schedules.yaml.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

resources:
  - apply.yaml

labels:
  - pairs:
      app.kubernetes.io/part-of: svs

patches:
  # It changes nothing, but an overlay that lacks the ConfigMap then fails to build.
  - patch: |
      {apiVersion: v1, kind: ConfigMap, metadata: {name: svs-schedules}}
