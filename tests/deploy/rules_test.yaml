rule_files: [../../deploy/prometheus/rules.yaml]
tests:
  # Healthy for an hour, and then everything breaks. One of two workers being down is no outage.
  - interval: 1m
    input_series:
      - { series: 'up{job="coverwatch",instance="a"}', values: 1x60 0x200 }
      - { series: 'up{job="coverwatch",instance="b"}', values: 0x260 }
      - { series: coverwatch_database_up, values: 1x60 0x200 }
      - { series: 'coverwatch_activity_working{activity="consuming"}', values: 1x20 0x5 1x34 0x200 }
      - { series: 'coverwatch_restating{model="m"}', values: 0x30 1x230 }
      - { series: coverwatch_consumers_built_total, values: 1x60 1+1x200 }
      - { series: coverwatch_oldest_pending_notification_seconds, values: 0x60 0+60x200 }
      - { series: 'coverwatch_notifications{state="failed"}', values: 0x60 1x200 }
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[1h])
        eval_time: 1h
        exp_samples: []
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 4h
        exp_samples: [{ labels: "{}", value: 7 }]
