# Nothing reaches a pod of svs's, the dashboard and the steps included, but what is let in below.
# `kubectl port-forward` and the kubelet's probes are not subject to these.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: svs-closed
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/part-of: svs
  policyTypes: [Ingress]
---
# The server takes strangers' files, and has no business with the databases.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: svs-postgres
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: svs-postgres
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/part-of: svs
            matchExpressions:
              - {key: app.kubernetes.io/name, operator: NotIn, values: [svs-server]}
      ports:
        - port: 5432
---
# MLflow has no login: this is all that guards the registry.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: svs-mlflow
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: svs-mlflow
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/part-of: svs
      ports:
        - port: 5000
---
# NCCL and gloo choose their own ports.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: svs-node
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: svs-node
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: svs-node
---
# Label the namespaces of its clients, your gateway and Prometheus with svs/client=true.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: svs-server
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: svs-server
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels:
              svs/client: "true"
      ports:
        - port: 8080
