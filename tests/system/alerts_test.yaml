rule_files: [../../deploy/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'memberd_ready{instance="ill"}', values: 0x60 }
      - { series: 'memberd_ready{instance="well"}', values: 0 0 1x58 }
      - { series: 'memberd_set_loaded{instance="ill",set="a"}', values: 0x60 }
      - { series: 'memberd_set_loaded{instance="well",set="a"}', values: 0 0 1x58 }
      - { series: 'memberd_set_stale{instance="ill",set="a"}', values: 1x60 }
      - { series: 'memberd_source_failing{instance="ill",set="a"}', values: 1x60 }
      - { series: 'memberd_source_kept{instance="ill",set="a",source="b"}', values: 1x60 }
      - { series: 'memberd_source_kept{instance="well",set="a",source="b"}', values: 0x40 1x20 }
      - { series: 'memberd_rebuilds_total{instance="ill",set="a",outcome="refused"}', values: 0+1x60 }
      - { series: 'memberd_rebuilds_total{instance="well",set="a",outcome="changed"}', values: 0+1x60 }
      - { series: 'memberd_errors_total{instance="ill",code="overloaded"}', values: 0+1x60 }
      - { series: 'memberd_errors_total{instance="well",code="not_found"}', values: 0+1x60 }
      - { series: 'memberd_token_file_failing{instance="ill"}', values: 1x60 }
      - { series: 'memberd_token_file_failing{instance="well"}', values: 0x43 1 0x15 }
      - { series: 'memberd_config_failing{instance="ill"}', values: 1x60 }
      - { series: 'memberd_config_failing{instance="well"}', values: 0x60 }
      - { series: 'memberd_audit_lines_lost_total{instance="ill"}', values: 0+1x60 }
      - { series: 'memberd_audit_lines_lost_total{instance="well"}', values: 3x60 }
      - { series: 'memberd_set_bytes{instance="ill",set="a"}', values: 500x60 }
      - { series: 'memberd_set_bytes{instance="well",set="a"}', values: 100x60 }
      - { series: 'memberd_memory_reserved_bytes{instance="ill"}', values: 600x60 }
      - { series: 'memberd_memory_reserved_bytes{instance="well"}', values: 600x60 }
      - { series: 'memberd_memory_limit_bytes{instance="ill"}', values: 1000x60 }
      - { series: 'memberd_memory_limit_bytes{instance="well"}', values: 1000x60 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 45m
        exp_samples:
          - { labels: '{instance="ill"}', value: 11 }

  - name: a replica is gone
    interval: 1m
    input_series:
      - { series: 'up{job="pods",instance="gone"}', values: 1x10 0x49 }
      - { series: 'memberd_ready{job="pods",instance="gone"}', values: 1x10 stale }
      - { series: 'up{job="memberd",instance="never-started"}', values: 0x60 }
      - { series: 'up{job="memberd",instance="restarted"}', values: 1x43 0 1x15 }
      - { series: 'memberd_ready{job="memberd",instance="restarted"}', values: 1x43 stale 1x15 }
      - { series: 'up{job="pods",instance="another-program"}', values: 0x60 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 45m
        exp_samples:
          - { labels: '{alertname="MemberdDown",instance="gone"}', value: 1 }
          - { labels: '{alertname="MemberdDown",instance="never-started"}', value: 1 }

  - name: every replica has left service discovery
    interval: 1m
    input_series:
      - { series: 'memberd_ready{instance="last"}', values: 1x10 stale }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="MemberdAbsent"}', value: 1 }
