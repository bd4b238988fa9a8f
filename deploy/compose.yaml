# Three replicas on one store, behind HAProxy:
#   export MEMBERD_ADMIN_TOKEN=$(openssl rand -hex 32)
#   docker compose -f deploy/compose.yaml up --build
x-replica: &replica
  build: ..
  environment:
    MEMBERD_SOURCE: /lists/blocked.txt
    MEMBERD_STORE: /data
    MEMBERD_REQUIRE_SET: default
    MEMBERD_ADMIN_TOKEN: ${MEMBERD_ADMIN_TOKEN:?set it to a long random string}
    MEMBERD_CONFIRM_DELETES: "true"
    MEMBERD_LOG_FORMAT: json
  volumes:
    - store:/data
    # Mount the list's folder. A mount of just the file would keep showing the old list after an
    # editor replaces the file by rename.
    - ./:/lists:ro
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  mem_limit: 1g
  restart: unless-stopped
  stop_grace_period: 30s

services:
  memberd1: *replica
  memberd2: *replica
  memberd3: *replica
  haproxy:
    image: haproxy:lts-alpine
    depends_on: [memberd1, memberd2, memberd3]
    ports: ["127.0.0.1:8080:8080"]
    volumes:
      - ./:/usr/local/etc/haproxy:ro
    restart: unless-stopped

volumes:
  store:
