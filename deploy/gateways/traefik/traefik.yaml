# Traefik in front of an app. Start it in this folder, so that it finds routes.yaml.
global:
  checkNewVersion: false
  sendAnonymousUsage: false

entryPoints:
  web:
    address: "0.0.0.0:8000"

providers:
  file:
    filename: routes.yaml
