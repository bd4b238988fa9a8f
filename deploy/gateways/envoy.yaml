# Envoy in front of an app. A client in the set `networks` gets 403. If memberd cannot answer, every
# client gets 503.
static_resources:
  listeners:
    - address:
        socket_address: { address: 0.0.0.0, port_value: 8000 }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: gateway
                # Without this, Envoy believes the address in the client's own X-Forwarded-For.
                use_remote_address: true
                route_config:
                  virtual_hosts:
                    - name: app
                      domains: ["*"]
                      routes:
                        - { match: { prefix: / }, route: { cluster: app } }
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      failure_mode_allow: false
                      status_on_error: { code: ServiceUnavailable }
                      http_service:
                        server_uri: { uri: "http://memberd", cluster: memberd, timeout: 1s }
                        # Envoy appends the client's path and query, which memberd ignores.
                        path_prefix: /sets/networks/deny
                        authorization_request:
                          headers_to_add:
                            - { key: Memberd-Key, value: "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%" }
                            - { key: Authorization, value: "Bearer %ENVIRONMENT(MEMBERD_READ_TOKEN)%" }
                        # Without this, Envoy would pass all of memberd's headers on to a refused
                        # client.
                        authorization_response:
                          allowed_client_headers: { patterns: [{ exact: cache-control }] }
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                # Without this, Envoy would pass memberd's 4xx errors on to the client with their
                # details, such as the error for a wrong token.
                local_reply_config:
                  mappers:
                    - filter:
                        and_filter:
                          filters:
                            - response_flag_filter: { flags: [UAEX] }
                            - status_code_filter: { comparison: { op: NE, value: { default_value: 403 } } }
                      status_code: 503
                      body: { inline_string: "" }

  clusters:
    - name: memberd
      connect_timeout: 1s
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          # Keep this below memberd's idle timeout.
          common_http_protocol_options: { idle_timeout: 60s }
          explicit_http_config: { http_protocol_options: {} }
      load_assignment:
        cluster_name: memberd
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 8080 } } }
    - name: app
      load_assignment:
        cluster_name: app
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 3000 } } }
