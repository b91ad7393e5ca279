# The server over TLS, at the name `server` of the overlay's ConfigMap svs-hosts.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

resources:
  - ingress.yaml

labels:
  - pairs:
      app.kubernetes.io/part-of: svs

replacements:
  - source: {kind: ConfigMap, name: svs-hosts, fieldPath: data.server}
    targets:
      - select: {kind: Ingress, name: svs-server}
        fieldPaths: [spec.tls.0.hosts.0, spec.rules.0.host]
