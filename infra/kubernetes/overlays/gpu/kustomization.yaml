# The service, and weekly training on a GPU node. Scoring gains nothing from a GPU, so the
# service stays on ordinary nodes.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: rollwatch
resources:
  - ../../base
  - training.yaml
configurations:
  - image-fields.yaml
