# Two clusters in two zones. Put in your own zones, and your image from the Dockerfile beside this file.
# This has been checked against Kubernetes' schema, and has not been run on a cluster.
apiVersion: v1
kind: ConfigMap
metadata:
  name: highread
data:
  # DNS gives each pod's address under a name that lasts, so a restart moves no key. The Services'
  # own A and SRV records would not do: they lose a pod while it is replaced, which changes the list.
  HIGHREAD_ALPHA: alpha-0.alpha,alpha-1.alpha
  HIGHREAD_BETA: beta-0.beta,beta-1.beta
  HIGHREAD_NAMESPACE: "shop:"
---
# Draining nodes then takes one server at a time too, and waits for refilling.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: memcached
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: memcached}
---
apiVersion: v1
kind: Service
metadata:
  name: alpha
spec:
  clusterIP: None
  # A server must be reachable before it is ready, since clients refill it.
  publishNotReadyAddresses: true
  selector: {app: memcached, cluster: alpha}
  ports: [{name: memcache, port: 11211}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: alpha
spec:
  serviceName: alpha
  replicas: 2
  # No pod is ready until all are up, so they must start together. Updates still go one at a time.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: memcached, cluster: alpha}
  template:
    metadata:
      labels: {app: memcached, cluster: alpha}
    spec:
      nodeSelector: {topology.kubernetes.io/zone: zone-a}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app: memcached}
      containers:
        - name: memcached
          image: memcached:1.6
          args: ["-m", "4096", "-c", "4096"]
          ports: [{name: memcache, containerPort: 11211}]
          resources:
            requests: {cpu: "1", memory: 5Gi}
            limits: {memory: 5Gi}
        # This keeps the pod from being ready until it has been refilled, which holds back the rollout.
        - name: refilled
          image: example.com/highread
          args: ["status", "--watch", "--interval=10m"]
          envFrom: [{configMapRef: {name: highread}}]
          volumeMounts: [{name: tmp, mountPath: /tmp}]
          startupProbe:
            exec:
              command: ["/highread", "status", "--wait"]
            timeoutSeconds: 600
            failureThreshold: 1000
      volumes: [{name: tmp, emptyDir: {}}]
---
apiVersion: v1
kind: Service
metadata:
  name: beta
spec:
  clusterIP: None
  # A server must be reachable before it is ready, since clients refill it.
  publishNotReadyAddresses: true
  selector: {app: memcached, cluster: beta}
  ports: [{name: memcache, port: 11211}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: beta
spec:
  serviceName: beta
  replicas: 2
  # No pod is ready until all are up, so they must start together. Updates still go one at a time.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: memcached, cluster: beta}
  template:
    metadata:
      labels: {app: memcached, cluster: beta}
    spec:
      nodeSelector: {topology.kubernetes.io/zone: zone-b}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app: memcached}
      containers:
        - name: memcached
          image: memcached:1.6
          args: ["-m", "4096", "-c", "4096"]
          ports: [{name: memcache, containerPort: 11211}]
          resources:
            requests: {cpu: "1", memory: 5Gi}
            limits: {memory: 5Gi}
        # This keeps the pod from being ready until it has been refilled, which holds back the rollout.
        - name: refilled
          image: example.com/highread
          args: ["status", "--watch", "--interval=10m"]
          envFrom: [{configMapRef: {name: highread}}]
          volumeMounts: [{name: tmp, mountPath: /tmp}]
          startupProbe:
            exec:
              command: ["/highread", "status", "--wait"]
            timeoutSeconds: 600
            failureThreshold: 1000
      volumes: [{name: tmp, emptyDir: {}}]
