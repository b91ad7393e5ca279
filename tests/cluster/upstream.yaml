# What Trainer, JobSet and Argo would install, beyond the CRDs in SVS_TEST_SCHEMAS.
#
# The policy is Trainer 2.3's admission webhook, for the API server to apply. Paths are in kubeflow/trainer.
# It leaves out the rules for initializers, torchtune, MPI and resource claims, which svs never asks for.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: validator.trainjob.trainer.kubeflow.org
spec:
  matchConstraints:
    resourceRules:
      - apiGroups: [trainer.kubeflow.org]
        apiVersions: [v1alpha1]
        resources: [trainjobs]
        operations: [CREATE, UPDATE]
  variables:
    - name: patches
      expression: object.spec.?runtimePatches.orValue([])
    - name: jobPatches # a list for each patch, like the next
      expression: variables.patches.map(p, p.?trainingRuntimeSpec.?template.?spec.?replicatedJobs.orValue([]))
    - name: podPatches
      expression: >-
        variables.jobPatches.map(jobs, jobs.filter(j, j.?template.?spec.?template.?spec.hasValue())
        .map(j, j.template.spec.template.spec))
    # control_plane.py fills this in from the overlay. As the policy's parameter, a runtime would go unseen
    # for half a minute after each start of the API server.
    - name: runtimes # the names of the containers, by runtime and replicated job
      expression: 'RUNTIMES'
    - name: jobs
      expression: variables.runtimes[?object.spec.runtimeRef.name].orValue({})
  validations:
    # pkg/webhooks/trainjob_webhook.go, ValidateCreate
    - expression: >-
        object.spec.runtimeRef.apiGroup == 'trainer.kubeflow.org'
        && object.spec.runtimeRef.kind in ['ClusterTrainingRuntime', 'TrainingRuntime']
      message: unsupported runtime
    # pkg/runtime/core/clustertrainingruntime.go, ValidateObjects
    - expression: object.spec.runtimeRef.name in variables.runtimes
      message: specified clusterTrainingRuntime must be created before the TrainJob is created
    # pkg/runtime/framework/plugins/torch/torch.go, Validate
    - expression: >-
        !object.spec.?trainer.?env.orValue([]).exists(e, e.name in
        ['PET_NNODES', 'PET_NPROC_PER_NODE', 'PET_NODE_RANK', 'PET_MASTER_ADDR', 'PET_MASTER_PORT'])
      message: must not have reserved envs
    # pkg/runtime/framework/plugins/jobset/jobset.go, Validate: this and all that follow.
    # The first is IsDomainPrefixedPath of k8s.io/apimachinery, pkg/util/validation/validation.go.
    - expression: >-
        variables.patches.all(p, p.manager.matches("^[^/]+/[A-Za-z0-9/._~%!$&'()*+,;=:-]+$")
        && !format.dns1123Subdomain().validate(p.manager.split('/')[0]).hasValue())
      message: 'spec.runtimePatches.manager: must be a domain-prefixed path (such as "acme.io/foo")'
    - expression: variables.jobPatches.all(jobs, jobs.all(p, p.name in variables.jobs))
      message: must not have replicated job that doesn't exist in the runtime job template
    - expression: >-
        variables.jobPatches.all(jobs, jobs.all(p, !(p.name in variables.jobs)
        || (p.?template.?spec.?template.?spec.?containers.orValue([])
        + p.?template.?spec.?template.?spec.?initContainers.orValue([]))
        .all(c, c.name in variables.jobs[p.name])))
      message: must not have container that doesn't exist in the runtime job
    - expression: >-
        variables.podPatches.all(pods, pods.all(p, !p.?containers.orValue([]).exists(c,
        size(c.?env.orValue([])) > 0 && c.name in ['dataset-initializer', 'model-initializer', 'node'])))
      message: must not have envs for the dataset-initializer, model-initializer, node containers
    - expression: >-
        oldObject == null || oldObject.spec.?runtimePatches.orValue([]) == variables.patches
        || oldObject.spec.suspend || object.spec.suspend
      message: RuntimePatches can only be modified when the TrainJob is suspended
    # These three are on Trainer's main branch, and may be newer than 2.3.
    - expression: >-
        variables.podPatches.all(pods, pods.all(p, p.?containers.orValue([]).all(c,
        c.?volumeMounts.orValue([]).all(m, m.mountPath != ''
        && c.volumeMounts.exists_one(other, other.mountPath == m.mountPath)))))
      message: each volumeMount needs a mountPath of its own
    - expression: >-
        variables.podPatches.all(pods, pods.all(p, p.?tolerations.orValue([]).all(t,
        t.?operator.orValue('') in ['', 'Equal', 'Exists', 'Lt', 'Gt']
        && t.?effect.orValue('') in ['', 'NoSchedule', 'PreferNoSchedule', 'NoExecute']
        && (t.?operator.orValue('') == 'Exists' ? t.?value.orValue('') == '' : t.?key.orValue('') != '')
        && (!has(t.tolerationSeconds) || t.?effect.orValue('') == 'NoExecute'))))
      message: invalid toleration
    - expression: >-
        variables.jobs.all(j, size(object.metadata.name + '-' + j + '-0-'
        + string(object.spec.?trainer.?numNodes.orValue(1) - 1) + '-abcde') <= 63)
      message: TrainJob name is too long, pod names generated for this JobSet will exceed 63 characters
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: validator.trainjob.trainer.kubeflow.org
spec:
  policyName: validator.trainjob.trainer.kubeflow.org
  validationActions: [Deny]
---
# svs writes neither JobSets nor Workflows, so these two have no schema. They are here to own and be owned.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: jobsets.jobset.x-k8s.io
spec:
  group: jobset.x-k8s.io
  scope: Namespaced
  names: {kind: JobSet, plural: jobsets}
  versions:
    - name: v1alpha2
      served: true
      storage: true
      schema:
        openAPIV3Schema: {type: object, x-kubernetes-preserve-unknown-fields: true}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: workflows.argoproj.io
spec:
  group: argoproj.io
  scope: Namespaced
  names: {kind: Workflow, plural: workflows}
  versions:
    - name: v1alpha1
      served: true
      storage: true
      schema:
        openAPIV3Schema: {type: object, x-kubernetes-preserve-unknown-fields: true}
---
# The Prometheus Operator's, also without their schemas.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: podmonitors.monitoring.coreos.com
spec:
  group: monitoring.coreos.com
  scope: Namespaced
  names: {kind: PodMonitor, plural: podmonitors}
  versions:
    - name: v1
      served: true
      storage: true
      schema:
        openAPIV3Schema: {type: object, x-kubernetes-preserve-unknown-fields: true}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: prometheusrules.monitoring.coreos.com
spec:
  group: monitoring.coreos.com
  scope: Namespaced
  names: {kind: PrometheusRule, plural: prometheusrules}
  versions:
    - name: v1
      served: true
      storage: true
      schema:
        openAPIV3Schema: {type: object, x-kubernetes-preserve-unknown-fields: true}
