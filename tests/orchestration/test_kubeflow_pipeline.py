"""The compiled pipeline: it is current, follows the graph, and asks for what the settings say."""

import pytest
import yaml

pytest.importorskip("kfp")

from pipelines.__main__ import main
from pipelines.definition import COMPILED, compile_pipeline
from rollwatch.errors import InputError
from rollwatch.settings.orchestration import OrchestrationSettings
from rollwatch.steps import graph

STEPS = {step.name for step in graph.STEPS}
TRAINING = {step.name for step in graph.STEPS if step.trains}
NETWORKS = {f"{step}_gpu_candidate" for step in TRAINING}


class Compiled:
    """A compiled pipeline's tasks, containers and pods, by the step that each runs."""

    def __init__(self, path):
        self.spec, platforms = yaml.safe_load_all(path.read_text())
        self.pods_by_label = platforms["platforms"]["kubernetes"]["deploymentSpec"]["executors"]
        self.tasks, self.components, self.containers, self.pods, self.edges = {}, {}, {}, {}, set()
        self.waits = {}
        self._walk(self.spec["root"]["dag"]["tasks"], outside={})

    def _walk(self, tasks, outside):
        """Tasks go by their component's name, which for a step is its own."""

        def name_of(task):
            return task["taskInfo"]["name"].replace("-", "_")

        for task in tasks.values():
            sources = {
                name: outside[source["componentInputArtifact"]]
                if "componentInputArtifact" in source
                else name_of(tasks[source["taskOutputArtifact"]["producerTask"]])
                for name, source in task["inputs"].get("artifacts", {}).items()
            }
            step = name_of(task)
            self.waits[step] = {name_of(tasks[name]) for name in task.get("dependentTasks", ())}
            component = self.spec["components"][task["componentRef"]["name"]]
            if "dag" in component:
                self._walk(component["dag"]["tasks"], sources)
                continue
            label = component["executorLabel"]
            assert step not in self.tasks
            self.tasks[step], self.components[step] = task, component
            self.containers[step] = self.spec["deploymentSpec"]["executors"][label]["container"]
            self.pods[step] = self.pods_by_label[label]
            if step in STEPS:
                assert task["inputs"]["parameters"]["step"]["runtimeValue"]["constant"] == step
                assert self.waits[step] & STEPS <= set(sources.values())
                self.edges |= {(parent, step) for parent in sources.values()}

    def output_types(self, step):
        outputs = self.components[step]["outputDefinitions"]["artifacts"].values()
        return {output["artifactType"]["schemaTitle"].removeprefix("system.") for output in outputs}


@pytest.fixture(scope="module")
def committed():
    return Compiled(COMPILED)


def compiled_with(folder, **kubeflow):
    compile_pipeline(OrchestrationSettings(kubeflow=kubeflow), folder / "pipeline.yaml")
    return Compiled(folder / "pipeline.yaml")


def test_the_committed_yaml_is_current(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["compile", "--out", "fresh.yaml"]) == 0
    fresh, stored = (
        list(yaml.safe_load_all(path.read_text())) for path in (tmp_path / "fresh.yaml", COMPILED)
    )
    assert fresh == stored, "run `make kubeflow-compile`"


def test_its_steps_and_edges_are_the_graphs(committed):
    fanned_out = {
        f"{step}_{place}_{job}"
        for step in TRAINING
        for place in ("cpu", "gpu")
        for job in ("slate", "candidate")
    }
    assert set(committed.tasks) == STEPS | fanned_out
    for step in TRAINING:
        assert committed.waits[step] >= {f"{step}_cpu_candidates", f"{step}_gpu_candidates"}
    assert committed.edges == graph.edges()


def test_artifacts_are_typed(committed):
    assert committed.output_types("validate") == {"Dataset", "Metrics", "HTML"}
    assert committed.output_types("snapshot") == {"Dataset", "Metrics"}
    for suffix in ("", "_detector"):
        assert committed.output_types(f"train{suffix}") == {"Model", "Metrics"}
        assert committed.output_types(f"evaluate{suffix}") == {
            "Model",
            "Metrics",
            "HTML",
            "ClassificationMetrics",
        }
        assert committed.output_types(f"gate{suffix}") == {"Model", "Metrics", "HTML"}
        for place in ("cpu", "gpu"):
            assert committed.output_types(f"train{suffix}_{place}_candidate") == {
                "Model",
                "Metrics",
            }


def test_the_seed_and_the_date_are_parameters_and_the_decisions_are_outputs(committed):
    root = committed.spec["root"]
    taken, given = (root[f"{side}Definitions"]["parameters"] for side in ("input", "output"))
    assert [taken[name]["parameterType"] for name in ("seed", "until")] == [
        "NUMBER_INTEGER",
        "STRING",
    ]
    assert set(taken) | {"step"} == set(committed.tasks["ingest"]["inputs"]["parameters"])
    for kind, gate in (("model", "gate"), ("detector", "gate-detector")):
        assert given[f"{kind}_decision"]["parameterType"] == "STRING"
        source = root["dag"]["outputs"]["parameters"][f"{kind}_decision"]["valueFromParameter"]
        assert source == {"outputParameterKey": "decision", "producerSubtask": gate}


def test_each_step_has_resources_of_its_own(tmp_path, committed):
    def asked(pipeline, step):
        found = pipeline.containers[step]["resources"]
        names = ("CpuRequest", "MemoryRequest", "CpuLimit", "MemoryLimit")
        return [found.get(f"resource{name}") for name in names]

    assert asked(committed, "register") == ["250m", "1Gi", None, None]
    assert asked(committed, "train_gpu_candidate") == ["2", "4Gi", None, None]
    steps = {"featurize": {"cpu": 8, "cpu_limit": 16}, "train_candidate": {"memory_limit": "3Gi"}}
    changed = compiled_with(tmp_path, memory="6Gi", steps=steps)
    assert asked(changed, "featurize") == ["8", "6Gi", "16", None]
    assert asked(changed, "train_cpu_candidate") == ["2", "3Gi", None, "3Gi"]
    assert asked(changed, "register") == ["250m", "6Gi", None, None]
    with pytest.raises(InputError, match="no 'featurise'; the pods are ingest"):
        compiled_with(tmp_path, steps={"featurise": {"cpu": "2"}})


def test_no_step_is_cached_or_installs_packages_and_each_has_retries_and_a_deadline(committed):
    for step, task in committed.tasks.items():
        assert not task["cachingOptions"].get("enableCache")
        assert task["retryPolicy"]["maxRetryCount"] == 2
        assert int(task["retryPolicy"]["backoffMaxDuration"].removesuffix("s")) > 3 * 3600
        assert int(committed.pods[step]["activeDeadlineSeconds"]) > 0
        assert "pip install" not in " ".join(committed.containers[step]["command"])


def test_networks_alone_ask_for_the_gpu_that_the_settings_describe(tmp_path):
    pipeline = compiled_with(
        tmp_path,
        gpus=2,
        gpu_resource="amd.com/gpu",
        gpu_image="example/rollwatch:rocm",
        node_selector={"pool": "training"},
        tolerations=["dedicated=ml", "spot"],
    )
    for step, container in pipeline.containers.items():
        pod, accelerator = pipeline.pods[step], container["resources"].get("accelerator")
        if step not in NETWORKS:
            assert (accelerator, pod.get("nodeSelector"), pod.get("tolerations")) == (None,) * 3
            continue
        assert container["image"] == "example/rollwatch:rocm"
        assert (accelerator["resourceType"], accelerator["resourceCount"]) == ("amd.com/gpu", "2")
        assert pod["nodeSelector"]["labels"] == {"pool": "training"}
        assert pod["tolerations"] == [
            {"key": "dedicated", "operator": "Equal", "value": "ml"},
            {"key": "spot", "operator": "Exists"},
        ]


def test_training_can_ask_for_no_gpu(tmp_path, committed):
    assert all("accelerator" in committed.containers[step]["resources"] for step in NETWORKS)
    compiled_with(tmp_path, gpus=0)
    text = (tmp_path / "pipeline.yaml").read_text()
    for word in ("accelerator", "nodeSelector", "tolerations", "rollwatch:cuda"):
        assert word not in text


def test_a_malformed_quantity_is_one_message(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("ROLLWATCH_ORCHESTRATION__KUBEFLOW__MEMORY", "plenty")
    assert main(["compile", "--out", str(tmp_path / "pipeline.yaml")]) == 2
    assert "kubeflow.memory" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
