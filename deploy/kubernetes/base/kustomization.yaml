# One station. A site adds its namespace, its image and its sizes; docs/deploying.md says how.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [station.yaml, services.yaml]
