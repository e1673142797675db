apiVersion: v1
kind: Namespace
metadata:
  name: voxeld-example
  labels: {pod-security.kubernetes.io/enforce: restricted}
