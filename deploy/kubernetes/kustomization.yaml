apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [gateways.yaml]
configMapGenerator:
  - name: strew
    files: [strew.toml]
images:
  - name: strew
    newName: registry.example.net/strew
    newTag: 0.1.0
