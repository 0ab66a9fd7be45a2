# A Databricks bundle for the nightly job: check, recalibrate, score.
# It is untested on a workspace. From this directory:
#   databricks bundle deploy --var table=main.sales.orders
bundle:
  name: cqrspark-nightly

sync:
  paths: [../..]

variables:
  table:
    description: A Delta table with the columns order_id and day, the features and the label
  model:
    description: A model saved by cqrspark fit
    default: /Volumes/main/sales/models/delivery
  reports:
    default: /Volumes/main/sales/reports
  node_type:
    default: m5d.xlarge

artifacts:
  cqrspark:
    type: whl
    path: ../..
    build: python -m pip wheel --no-deps --wheel-dir dist .

resources:
  jobs:
    nightly:
      name: cqrspark nightly
      schedule: {quartz_cron_expression: "0 0 2 * * ?", timezone_id: UTC}
      max_concurrent_runs: 1
      parameters:
        - {name: day, default: "{{job.start_time.iso_date}}"}
      job_clusters:
        - job_cluster_key: main
          new_cluster:
            spark_version: 16.4.x-cpu-ml-scala2.12
            node_type_id: ${var.node_type}
            data_security_mode: SINGLE_USER
            num_workers: 2
      tasks:
        # Fails when last night's intervals covered too little. The other work goes on.
        - task_key: evaluate
          job_cluster_key: main
          libraries: &wheel [{whl: ../../dist/*.whl}]
          python_wheel_task:
            package_name: cqrspark
            entry_point: cqrspark
            parameters:
              - evaluate
              - --model=${var.model}
              - --input=${var.table}
              - --where=day = date_sub('{{job.parameters.day}}', 1)
              - --report=${var.reports}/{{job.parameters.day}}
        # A run takes its status from the tasks that nothing depends on. This one does no work, and
        # fails with evaluate, so that the job's on_failure notifications are sent.
        - task_key: gate
          depends_on: [{task_key: evaluate}]
          condition_task: {op: EQUAL_TO, left: "1", right: "1"}
        - task_key: recalibrate
          depends_on: [{task_key: evaluate}]
          run_if: ALL_DONE
          job_cluster_key: main
          libraries: *wheel
          python_wheel_task:
            package_name: cqrspark
            entry_point: cqrspark
            parameters:
              - recalibrate
              - --model=${var.model}
              - --output=${var.model}
              - --input=${var.table}
              - --where=day = date_sub('{{job.parameters.day}}', 1)
              - --adapt
              - --set=batch_id=before-{{job.parameters.day}}
        - task_key: score
          depends_on: [{task_key: recalibrate}]
          job_cluster_key: main
          libraries: *wheel
          python_wheel_task:
            package_name: cqrspark
            entry_point: cqrspark
            parameters:
              - score
              - --model=${var.model}
              - --input=${var.table}
              - --where=day = '{{job.parameters.day}}'
              - --mode=merge
              - --set=key_cols=order_id
