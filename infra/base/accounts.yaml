# One account for each job. Those of the nodes and of MLflow have no right in Kubernetes: they are names for IAM.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: svs-pipeline
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: svs-node
automountServiceAccountToken: false
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: svs-mlflow
automountServiceAccountToken: false
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: svs-dashboard
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: svs-pipeline
rules:
  # The train step, and the run's last pod.
  - apiGroups: [trainer.kubeflow.org]
    resources: [trainjobs]
    verbs: [create, get, list, delete]
  - apiGroups: [jobset.x-k8s.io]
    resources: [jobsets]
    verbs: [get]
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list]
  - apiGroups: [""]
    resources: [pods/log]
    verbs: [get]
  # `svs doctor`, acting as this account.
  - apiGroups: [""]
    resources: [resourcequotas]
    verbs: [list]
  # KFP's driver and launcher, and Argo's executor and agent, which run under the pipeline's account.
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [kfp-launcher]
    verbs: [get]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [mlpipeline-minio-artifact]
    verbs: [get]
  - apiGroups: [argoproj.io]
    resources: [workflows]
    verbs: [get]
  - apiGroups: [argoproj.io]
    resources: [workflowtaskresults]
    verbs: [create, patch]
  - apiGroups: [argoproj.io]
    resources: [workflowtasksets]
    verbs: [list, watch]
  - apiGroups: [argoproj.io]
    resources: [workflowtasksets/status]
    verbs: [patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: svs-pipeline
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: svs-pipeline
subjects:
  - kind: ServiceAccount
    name: svs-pipeline
---
# A multi-user KFP runs a pipeline only for those who may `use` its account, which lets them run any code as it.
# `svs doctor` impersonates that account to try a TrainJob.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: svs-dashboard
rules:
  - apiGroups: [""]
    resources: [serviceaccounts]
    resourceNames: [svs-pipeline]
    verbs: [use, impersonate]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: svs-dashboard
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: svs-dashboard
subjects:
  - kind: ServiceAccount
    name: svs-dashboard
