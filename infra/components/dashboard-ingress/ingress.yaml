apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: svs-dashboard
spec:
  tls:
    - hosts: [HOST]
      secretName: svs-dashboard-tls
  rules:
    - host: HOST
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: svs-dashboard
                port: {number: 8050}
---
# Label the ingress controller's namespace with svs/gateway=true.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: svs-dashboard-ingress
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: svs-dashboard
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels:
              svs/gateway: "true"
      ports:
        - port: 8050
