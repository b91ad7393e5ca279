# For the Prometheus Operator: what to scrape, and when to raise an alert.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

resources:
  - monitor.yaml
  - rules.yaml

labels:
  - pairs:
      app.kubernetes.io/part-of: svs

patches:
  # Prometheus calls a pod by its address.
  - target: {kind: Deployment, name: svs-dashboard}
    patch: |
      - {op: add, path: /spec/template/spec/containers/0/args/-, value: --allow-host=$(POD_IP)}
      - op: add
        path: /spec/template/spec/containers/0/env/-
        value:
          name: POD_IP
          valueFrom:
            fieldRef: {fieldPath: status.podIP}
