# A client in the set `networks` gets 403. If memberd cannot answer, every client gets an error.
http:
  routers:
    app:
      rule: PathPrefix(`/`)
      middlewares: [hide-reasons, add-token, ask-memberd, drop-token]
      service: app

  middlewares:
    # Traefik passes memberd's headers on to a refused client, who must not learn why.
    hide-reasons:
      headers:
        customResponseHeaders:
          Memberd-Match: ""
          Memberd-Source: ""
    # Traefik can add a header only to the client's own request. That request's Authorization is for
    # the app, so the read token goes in Memberd-Token.
    add-token:
      headers:
        customRequestHeaders:
          Memberd-Token: '{{ env "MEMBERD_READ_TOKEN" }}'
    ask-memberd:
      forwardAuth:
        address: http://127.0.0.1:8080/sets/networks/deny
        authRequestHeaders: [Memberd-Token]
        trustForwardHeader: false
        maxResponseBodySize: 4096
    drop-token:
      headers:
        customRequestHeaders:
          Memberd-Token: ""

  services:
    app:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:3000
