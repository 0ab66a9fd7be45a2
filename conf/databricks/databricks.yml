# A Databricks bundle for the nightly job, whose settings are in ../nightly.yaml.
# It is untested on a workspace. From this directory:
#   databricks bundle deploy --var alert_email=you@example.com
bundle:
  name: cqrspark-nightly

sync:
  paths: [../..]

variables:
  alert_email:
    description: Who is told when a night fails or needs attention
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
      # A night that hangs would keep all later ones from starting, and tell nobody.
      timeout_seconds: 21600
      email_notifications:
        on_failure: ["${var.alert_email}"]
      parameters:
        - {name: as_of, default: "{{job.start_time.iso_date}}"}
      tasks:
        # A run takes its status from the tasks that nothing depends on. Exit code 3 fails this
        # one, so keep it last: a task after it could turn the failure into a success.
        - task_key: nightly
          new_cluster:
            spark_version: 16.4.x-cpu-ml-scala2.12
            node_type_id: ${var.node_type}
            data_security_mode: SINGLE_USER
            num_workers: 2
          libraries: [{whl: ../../dist/*.whl}]
          python_wheel_task:
            package_name: cqrspark
            entry_point: cqrspark
            parameters:
              - nightly
              - ${workspace.file_path}/conf/nightly.yaml
              - --as-of={{job.parameters.as_of}}
