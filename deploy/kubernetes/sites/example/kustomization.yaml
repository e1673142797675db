# Copy this folder for each site.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: voxeld-example
resources: [namespace.yaml, ../../base]
images:
  - {name: voxeld, newName: registry.example.com/voxeld, newTag: 0.1.0}
patches:
  - path: size.yaml
  - path: reach.yaml
