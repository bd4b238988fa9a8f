rule_files: [../../deploy/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'memberd_ready{instance="ill"}', values: 0x60 }
      - { series: 'memberd_ready{instance="well"}', values: 0 0 1x58 }
      - { series: 'memberd_set_stale{instance="ill",set="a"}', values: 1x60 }
      - { series: 'memberd_source_failing{instance="ill",set="a"}', values: 1x60 }
      - { series: 'memberd_rebuilds_total{instance="ill",set="a",outcome="refused"}', values: 0+1x60 }
      - { series: 'memberd_rebuilds_total{instance="well",set="a",outcome="changed"}', values: 0+1x60 }
      - { series: 'memberd_errors_total{instance="ill",code="overloaded"}', values: 0+1x60 }
      - { series: 'memberd_errors_total{instance="well",code="not_found"}', values: 0+1x60 }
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
          - { labels: '{instance="ill"}', value: 6 }
