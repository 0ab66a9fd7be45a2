# Train the network on the whole training part, on the executors' GPUs.
# This is untested on a physical GPU: see docs/reference/learners.md.
#
#   spark-submit \
#     --conf spark.dynamicAllocation.enabled=false \
#     --conf spark.executor.resource.gpu.amount=1 \
#     --conf spark.task.resource.gpu.amount=1 \
#     --conf spark.executor.resource.gpu.discoveryScript=./getGpusResources.sh \
#     --files "$SPARK_HOME/examples/src/main/scripts/getGpusResources.sh" \
#     jobs/fit.py --config conf/gpu_cluster.yaml

input: s3a://example-lake/trips
label_col: minutes
model: s3a://example-lake/models/trips

learner: network        # the one learner that trains on workers; executors need torch for it
train_on: workers
num_workers: 4          # leave it out to use every GPU
worker_timeout: 300     # seconds to wait for slots, or for a worker that has gone silent
learner_params:
  hidden_units: 256
  batch_size: 8192      # over all workers together
