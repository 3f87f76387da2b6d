# An example. The image must hold the library and libZydis, which it links.
#
# Each node needs the merged profile (see the README) as /var/lib/kubelet/seccomp/ptmon.json, and
# 60-ptmon-sysctl.conf: those settings have no namespace, so a pod cannot make them. The limit on
# locked memory is inherited from the container runtime's own service.
#
# Enables: every source that the node has, with no root, capability or host path.
# Exposes: the calls of seccomp-rule.json to the container, and the service's memory to whoever can
# exec into the pod or read the node's disk.
apiVersion: v1
kind: Pod
metadata:
  name: monitored-service
spec:
  securityContext:
    runAsNonRoot: true
    runAsUser: 10001
    runAsGroup: 10001
  containers:
    - name: service
      image: registry.example.com/service:1.0
      env:
        - name: LD_PRELOAD
          value: /usr/local/lib/libptmon.so
        # The library creates this folder, for its owner alone.
        - name: PTMON_DIR
          value: /var/lib/ptmon/dumps
      securityContext:
        allowPrivilegeEscalation: false
        capabilities:
          drop: [ALL]
        seccompProfile:
          type: Localhost
          localhostProfile: ptmon.json
      volumeMounts:
        - name: ptmon
          mountPath: /var/lib/ptmon
  volumes:
    # It outlasts a restart of the container, which a plan needs, but not the pod. A sizeLimit evicts
    # the pod, so keep any well above PTMON_MAX_FOLDER_MB.
    - name: ptmon
      emptyDir: {}
