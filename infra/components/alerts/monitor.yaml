apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: svs
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchExpressions:
      - {key: app.kubernetes.io/name, operator: In, values: [svs-dashboard, svs-server]}
  podMetricsEndpoints:
    - port: http
      interval: 1m
      scrapeTimeout: 50s
      authorization:
        credentials: {name: svs-secrets, key: SVS_CLIENT_TOKEN}
---
# Label Prometheus's namespace with svs/monitor=true, and for the server with svs/client=true.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: svs-alerts
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: svs-dashboard
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels:
              svs/monitor: "true"
      ports:
        - port: 8050
