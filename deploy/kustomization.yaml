# kubectl apply --kustomize deploy, once the Secret that kubernetes.yaml describes exists.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [kubernetes.yaml]
# Its name carries a hash, so changed settings restart the workers.
configMapGenerator:
  - name: coverwatch
    files: [coverwatch.toml]
images:
  - name: coverwatch
    newName: registry.example/risk/coverwatch
    newTag: 0.1.0
