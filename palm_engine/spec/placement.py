"""Where work runs and results live. Nothing here names a result."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from palm_engine.spec.base import Affects, Free, Section, Text


class Pod(Section):
    """Settings for pods, written as in a Kubernetes pod. `palm run` and `palm serve` ignore them."""

    image: Text | None = None
    """The image to use in place of the chart's."""
    resources: Free = Field(default_factory=dict)
    """The main container's requests and limits, besides GPUs."""
    gpu_resource: Text = "nvidia.com/gpu"
    """The resource that `gpus` asks for."""
    node_selector: dict[str, str] = Field(default_factory=dict)
    """Labels that the node must have."""
    tolerations: list[Free] = Field(default_factory=list)
    """Taints that the pod accepts."""
    priority_class_name: Text | None = None
    """The pod's priority class."""
    image_pull_secrets: list[Free] = Field(default_factory=list)
    """Secrets for a private registry."""
    env: list[Free] = Field(default_factory=list)
    """More environment variables for the main container."""
    volumes: list[Free] = Field(default_factory=list)
    """More volumes."""
    volume_mounts: list[Free] = Field(default_factory=list)
    """Where the main container mounts them."""
    override: Free = Field(default_factory=dict)
    """A pod template (`metadata` and `spec`) merged in last. Lists of named items are merged by name."""


class CommonMetadata(Section):
    """Labels and annotations for every object and pod that the operator creates. A change replaces the pods that
    serve, and leaves running Jobs as they are."""

    labels: dict[str, str] = Field(default_factory=dict)
    """Such as those that the cluster's policies require."""
    annotations: dict[str, str] = Field(default_factory=dict)
    """Such as settings for a service mesh."""


class EvaluationJobs(Section):
    """The Jobs that calibrate and evaluate. `palm run` evaluates in the workers that train, and ignores this."""

    gpus: int | None = Field(None, ge=0, le=64)
    """By default one, or none where `jobs.gpus` is 0. More are of use only to Python rewards that load models."""
    policies_per_job: int = Field(8, ge=1, le=64)
    """The most policies in one Job. While runs wait to start, trained policies wait until they fill a Job."""
    pod: Pod = Pod()
    """A field that is set here replaces the same field of `jobs.pod`."""


class Jobs(Section):
    """How runs are carried out. Changing it retrains nothing, and affects only runs that have not started."""

    affects = Affects.JOBS

    parallelism: Annotated[int, Affects.NOTHING] = Field(1, ge=1, le=1000)
    """The most Jobs that train, derive or evaluate at once."""
    gpus: int = Field(1, ge=0, le=64)
    """GPUs in each training pod; 0 trains on the CPU. `palm run` takes up to this many of the GPUs that it finds."""
    gpu_memory: float | None = Field(None, gt=0)
    """GiB on each GPU, such as 80. `palm validate` checks its estimate of the memory needed against this."""
    nodes: int = Field(1, ge=1, le=256)
    """Pods in one run. `palm run` uses one machine whatever this says."""
    processes: int | None = Field(None, ge=1, le=64)
    """Training processes in each pod; by default one for each GPU that trains."""
    zero_stage: Literal[0, 2, 3] = 0
    """DeepSpeed's ZeRO stage; 0 for plain data parallelism."""
    rollouts: Literal["transformers", "vllm-colocate", "vllm-server", "auto"] = "transformers"
    """What samples responses in training. `vllm-server` gives vLLM the pod's last GPU, as in the paper. `auto` is
    `vllm-colocate` for an adapter on a GPU that has room for it. Each draws other samples, so a policy records which it
    was trained with."""
    colocate_memory: float = Field(0.3, gt=0, lt=1)
    """The share of each GPU's memory that `vllm-colocate` takes, for a copy of the model and its cache. `auto` takes
    what it needs."""
    micro_batch_size: int = Field(16, ge=1)
    """The most responses in one backward pass; lower it when memory runs out."""
    sampling_batch_size: int | None = Field(None, ge=1)
    """The most responses that transformers samples at once. By default as many as the free memory allows."""
    gradient_checkpointing: bool = False
    """Recompute activations in the backward pass, which is slower and needs less memory."""
    checkpoint_seconds: float = Field(600.0, ge=0)
    """Time between checkpoints. One is also written when a run is told to stop."""
    keep_last_checkpoint: bool | None = None
    """Keep a finished run's optimiser state, so that it can resume exactly if you raise `training.steps` under
    `schedule: constant`. By default it is kept for LoRA, where it is small."""
    report_to: list[Literal["mlflow", "tensorboard", "wandb"]] = Field(default_factory=list, max_length=3)
    """Trackers that get each run's curves, as with TRL's `report_to`."""
    retries: int = Field(2, ge=0, le=100)
    """Further tries after a failure. Evictions and preemptions do not count."""
    deadline_seconds: int | None = Field(None, ge=1)
    """On a cluster, a Job fails if it takes longer than this for each of its policies."""
    queue: Text | None = None
    """A Kueue LocalQueue that admits the Jobs."""
    queue_priority_class: Text | None = None
    """A Kueue WorkloadPriorityClass, which orders the Jobs in their queue and decides which are preempted."""
    evaluation: EvaluationJobs = EvaluationJobs()
    pod: Pod = Pod()

    @property
    def gpus_for_rollouts(self) -> int:
        """The fewest with which `rollouts` works, unless it runs on vLLM's CPU build."""
        return {"vllm-colocate": 1, "vllm-server": 2}.get(self.rollouts, 0)

    @property
    def world(self) -> int:
        """The processes of one run, where it gets the GPUs and pods that are asked for."""
        return self.nodes * (self.processes or max(1, self.gpus - (self.rollouts == "vllm-server")))


class Storage(Section):
    """Where checkpoints, policies and results are kept. It outlives the Portfolio, and Portfolios may share it."""

    affects = Affects.JOBS

    claim_name: Text | None = None
    """On a cluster, the PersistentVolumeClaim that every pod mounts; `palm-store` unless `url` is given."""
    url: Text | None = None
    """An `s3://bucket/prefix` URL. Without it the store is the claim, or `.palm` beside the manifest."""
    credentials_secret: Text | None = None
    """A Secret whose keys become the environment of whatever reads the store, such as `AWS_ACCESS_KEY_ID`."""
    model_cache: bool = False
    """On a cluster, a Job without a GPU downloads hub models once, to the claim, where Jobs and vLLM read them.
    With `url` and no `claimName` there is no claim, and nothing is cached."""

    @model_validator(mode="after")
    def _cache_has_a_claim(self) -> Self:
        # The CRD has no such rule, as the API server cannot tell v1beta1's default from a value that was given.
        if self.model_cache and self.url is not None and self.claim_name is None:
            raise ValueError("modelCache keeps models on a claim; give claimName beside url")
        return self
