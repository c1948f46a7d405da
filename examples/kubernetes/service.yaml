# A service in any language, with highread as its sidecar. It needs Kubernetes 1.29 or later.
# A Go service needs no sidecar: give it the same envFrom, and pass the variables to highread.New.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: shop
spec:
  replicas: 4
  selector:
    matchLabels: {app: shop}
  template:
    metadata:
      labels: {app: shop}
    spec:
      initContainers:
        - name: highread
          image: example.com/highread
          restartPolicy: Always # so it starts before the service, and stops after it
          args: ["serve", "--listen=127.0.0.1:11211", "--status-page=127.0.0.1:8081"]
          envFrom: [{configMapRef: {name: highread}}]
          volumeMounts: [{name: tmp, mountPath: /tmp}]
      containers:
        - name: shop
          image: example.com/shop
          env: [{name: MEMCACHED, value: "127.0.0.1:11211"}]
      volumes: [{name: tmp, emptyDir: {}}]
