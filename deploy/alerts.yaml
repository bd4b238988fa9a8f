# Prometheus alert rules. No rule covers a list's age, because only you know how often the list
# should change. Add a rule of your own on memberd_set_age_seconds{set="..."}.
groups:
  - name: memberd
    rules:
      # A target counts as memberd if its job's name contains "memberd", or if it reported
      # memberd_ready in the last day.
      - alert: MemberdDown
        expr: |
          up{job=~".*memberd.*"} == 0
            or (up == 0 and on (job, instance) last_over_time(memberd_ready[1d]))
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus. It is gone or frozen, or needs a token."
      # With service discovery, a replica that is gone has no `up` series, so MemberdDown cannot
      # fire.
      - alert: MemberdAbsent
        expr: absent(memberd_ready)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "No memberd replica reports at all."
      - alert: MemberdNotReady
        expr: memberd_ready == 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is not serving. /sets shows what has not loaded."
      - alert: MemberdSetNotLoaded
        expr: memberd_set_loaded == 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has no version of {{ $labels.set }}, and answers 503 for it."
      - alert: MemberdStale
        expr: memberd_set_stale == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} may serve an old version of {{ $labels.set }}. See store.error in its stats."
      - alert: MemberdSourceFailing
        expr: memberd_source_failing == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The source of {{ $labels.set }} fails or is refused. See source.error in its stats."
      - alert: MemberdSourceKept
        expr: memberd_source_kept == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.set }} serves the old entries of {{ $labels.source }}, which fails. After its max_age, rebuilds will fail."
      - alert: MemberdRebuildFailed
        expr: increase(memberd_rebuilds_total{outcome=~"refused|failed"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "A new list for {{ $labels.set }} did not go live. See last_rebuild in its stats."
      - alert: MemberdCertificateFailing
        expr: memberd_certificate_failing == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot use its renewed certificate, and serves the old one. See its log."
      - alert: MemberdTokenFileFailing
        expr: memberd_token_file_failing == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot use a token's file, so the earlier secret stays valid. See its log."
      - alert: MemberdConfigFailing
        expr: memberd_config_failing == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has refused its config file, and would not restart with it. See its log."
      - alert: MemberdAuditLinesLost
        expr: increase(memberd_audit_lines_lost_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} takes writes, but cannot write its audit log. Check the disk."
      - alert: MemberdOverloaded
        expr: rate(memberd_errors_total{code="overloaded"}[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refuses batches. Add replicas, or raise --max-in-flight-bytes."
      - alert: MemberdNoRoomToRebuild
        expr: |
          memberd_memory_reserved_bytes + 1.25 * max without (set) (memberd_set_bytes)
            > memberd_memory_limit_bytes
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} could not replace its largest set. Raise its memory limit."
