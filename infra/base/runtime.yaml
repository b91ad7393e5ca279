# The train step's TrainJob adds the command, the nodes, their resources, tolerations and /dev/shm.
apiVersion: trainer.kubeflow.org/v1alpha1
kind: ClusterTrainingRuntime
metadata:
  name: svs-torch
  labels:
    trainer.kubeflow.org/framework: torch
spec:
  mlPolicy:
    numNodes: 1
    torch: {}
  template:
    spec:
      network:
        publishNotReadyAddresses: true # the nodes look up the first before it is ready
      replicatedJobs:
        - name: node
          template:
            metadata:
              labels:
                trainer.kubeflow.org/trainjob-ancestor-step: trainer
            spec:
              backoffLimit: 0 # one lost node ends the job, and the step starts all again from the checkpoint
              template:
                metadata:
                  labels:
                    app.kubernetes.io/name: svs-node
                    app.kubernetes.io/part-of: svs
                    sidecar.istio.io/inject: "false" # it would keep the pod from ending
                spec:
                  serviceAccountName: svs-node
                  restartPolicy: Never
                  terminationGracePeriodSeconds: 60 # SIGTERM writes a checkpoint
                  securityContext:
                    runAsNonRoot: true
                    runAsUser: 10001
                    runAsGroup: 10001
                    fsGroup: 10001
                    seccompProfile: {type: RuntimeDefault}
                  containers:
                    - name: node
                      image: svs-pipeline
                      env:
                        - {name: TMPDIR, value: /scratch}
                        - {name: TORCH_ELASTIC_SHUTDOWN_TIMEOUT, value: "55"} # torchrun's own grace period
                      envFrom:
                        - configMapRef: {name: svs-services}
                        - secretRef: {name: svs-secrets}
                      resources:
                        requests: {cpu: "4", memory: 16Gi}
                        limits: {memory: 16Gi}
                      securityContext:
                        allowPrivilegeEscalation: false
                        readOnlyRootFilesystem: true
                        capabilities: {drop: [ALL]}
                      volumeMounts:
                        - {name: scratch, mountPath: /scratch}
                  volumes:
                    - name: scratch
                      emptyDir: {} # the node's copy of the corpus
