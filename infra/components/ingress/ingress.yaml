apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: svs-server
  annotations:
    # A song is large and takes long, and the server has limits of its own. Other controllers ignore these.
    nginx.ingress.kubernetes.io/proxy-body-size: "0"
    nginx.ingress.kubernetes.io/proxy-request-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-read-timeout: "900"
spec:
  tls:
    - hosts: [HOST]
      secretName: svs-server-tls
  rules:
    - host: HOST
      http:
        paths:
          - path: /v1
            pathType: Prefix
            backend:
              service:
                name: svs-predictor
                port: {number: 80}
          - path: /v2
            pathType: Prefix
            backend:
              service:
                name: svs-predictor
                port: {number: 80}
