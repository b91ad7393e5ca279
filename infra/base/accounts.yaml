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
  # The launcher's write to the cache of a multi-user KFP: docs/operator-guides/task-api-authentication.md there.
  - apiGroups: [pipelines.kubeflow.org]
    resources: [runs]
    verbs: [createTask]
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
  # A multi-user KFP asks Kubernetes whether its caller may do these. Its `jobs` are recurring runs.
  - apiGroups: [pipelines.kubeflow.org]
    resources: [experiments]
    verbs: [create, get, list]
  - apiGroups: [pipelines.kubeflow.org]
    resources: [runs]
    verbs: [create, get, list, terminate, retry]
  - apiGroups: [pipelines.kubeflow.org]
    resources: [jobs]
    verbs: [create, get, list, enable, disable, delete]
  # Finding out why a step cannot start.
  - apiGroups: [""]
    resources: [pods, events]
    verbs: [list]
  - apiGroups: [argoproj.io]
    resources: [workflows]
    verbs: [list]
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
---
# A multi-user KFP starts a schedule's runs as its own controller, which must be allowed their account too.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: svs-recurring-runs
rules:
  - apiGroups: [""]
    resources: [serviceaccounts]
    resourceNames: [svs-pipeline]
    verbs: [use]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: svs-recurring-runs
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: svs-recurring-runs
subjects:
  - kind: ServiceAccount
    name: ml-pipeline-scheduledworkflow
    namespace: kubeflow
---
# `svs doctor` reads the releases of Trainer and KServe off their controllers' images.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: svs-versions
rules:
  - apiGroups: [apps]
    resources: [deployments]
    resourceNames: [kubeflow-trainer-controller-manager, kserve-controller-manager]
    verbs: [list]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: svs-versions.namespace # an overlay puts its own here, so that no team replaces another's binding
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: svs-versions
subjects:
  - kind: ServiceAccount
    name: svs-dashboard
