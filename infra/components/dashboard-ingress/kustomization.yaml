# The dashboard over TLS, at the name `dashboard` of the overlay's ConfigMap svs-hosts.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

resources:
  - ingress.yaml

labels:
  - pairs:
      app.kubernetes.io/part-of: svs

patches:
  - target: {kind: Deployment, name: svs-dashboard}
    patch: |
      - {op: add, path: /spec/template/spec/containers/0/args/-, value: --allow-host=$(PUBLIC_HOST)}
      - op: add
        path: /spec/template/spec/containers/0/env/-
        value:
          name: PUBLIC_HOST
          valueFrom:
            configMapKeyRef: {name: svs-hosts, key: dashboard}

replacements:
  - source: {kind: ConfigMap, name: svs-hosts, fieldPath: data.dashboard}
    targets:
      - select: {kind: Ingress, name: svs-dashboard}
        fieldPaths: [spec.tls.0.hosts.0, spec.rules.0.host]
