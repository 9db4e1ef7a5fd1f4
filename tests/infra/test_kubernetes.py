"""The manifests, as a real Kubernetes API server judges them."""

import os
import re
import subprocess
import tomllib
from pathlib import Path

import pytest
import yaml

from rollwatch.cli.main import build_parser
from rollwatch.settings import Settings
from tests.support.servers import answers, free_port, program, running, wait_for

MANIFESTS = Path(__file__).parents[2] / "infra/kubernetes"
CHART = MANIFESTS.parent / "helm/rollwatch"
EXAMPLES = sorted(CHART.parent.glob("examples/*.yaml"))
KUSTOMIZATIONS = sorted(path.parent for path in MANIFESTS.rglob("kustomization.yaml"))


def built(folder):
    text = subprocess.check_output([program("kustomize"), "build", folder], text=True)
    return list(yaml.safe_load_all(text))


def only(kind, documents):
    [found] = [document for document in documents if document["kind"] == kind]
    return found


@pytest.fixture(scope="module")
def kubectl(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kubernetes")
    subprocess.run([program("openssl"), "genrsa", "-out", folder / "key", "2048"], check=True)
    (folder / "tokens").write_text("test-token,tests,1,system:masters\n")
    (folder / "kubeconfig").touch()
    store, peer = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
    port = free_port()
    etcd = [
        *(program("etcd"), "--data-dir=etcd", f"--initial-cluster=default={peer}"),
        *(f"--listen-client-urls={store}", f"--advertise-client-urls={store}"),
        *(f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"),
    ]
    api_server = [
        *(program("kube-apiserver"), f"--etcd-servers={store}", f"--secure-port={port}"),
        *("--bind-address=127.0.0.1", "--advertise-address=127.0.0.1"),
        *("--endpoint-reconciler-type=none", "--service-cluster-ip-range=10.0.0.0/24"),
        *("--cert-dir=certificates", "--token-auth-file=tokens"),
        *("--service-account-key-file=key", "--service-account-signing-key-file=key"),
        "--service-account-issuer=rollwatch-tests",
    ]
    tool = program("kubectl", Path(api_server[0]).parent)
    client = [
        *(tool, "--kubeconfig=kubeconfig", "--cache-dir=cache", "--token=test-token"),
        *(f"--server=https://127.0.0.1:{port}", "--insecure-skip-tls-verify"),
    ]

    def call(*words, documents=()):
        text = yaml.safe_dump_all(documents)
        return subprocess.run(
            [*client, *words], input=text, cwd=folder, capture_output=True, text=True
        )

    with running(etcd, folder / "etcd.log", cwd=folder, grace_seconds=0) as first:
        wait_for(lambda: answers(f"{store}/health"), "etcd", servers=[first])
        with running(api_server, folder / "api.log", cwd=folder, grace_seconds=0) as second:
            wait_for(
                lambda: call("get", "--raw=/readyz").returncode == 0,
                "the API server",
                servers=[first, second],
            )
            # A dry run does not create the namespace that the other objects need.
            call("apply", "-f", MANIFESTS / "base/namespace.yaml").check_returncode()
            yield call


def dry_run(kubectl, documents):
    options = ["--dry-run=server", "--validate=strict", "--warnings-as-errors"]
    return kubectl("apply", *options, "-f", "-", documents=documents)


@pytest.mark.parametrize("folder", KUSTOMIZATIONS, ids=lambda folder: folder.name)
def test_the_api_server_accepts_every_manifest(kubectl, folder):
    documents = built(folder)
    result = dry_run(kubectl, documents)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("(server dry run)") == len(documents) >= 8


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"readinessProb": {}}, "readinessProb"),
        ({"securityContext": {"runAsUser": 0}}, "PodSecurity"),
    ],
)
def test_the_dry_run_refuses_a_bad_manifest(kubectl, change, complaint):
    deployment = only("Deployment", built(MANIFESTS / "base"))
    deployment["spec"]["template"]["spec"]["containers"][0].update(change)
    result = dry_run(kubectl, [deployment])
    assert result.returncode != 0
    assert complaint in result.stderr


def test_no_manifest_is_left_out_of_its_kustomization():
    for folder in KUSTOMIZATIONS:
        said = yaml.safe_load((folder / "kustomization.yaml").read_text())
        listed = said["resources"] + said.get("configurations", [])
        assert {path.name for path in folder.glob("*.yaml")} - set(listed) == {"kustomization.yaml"}


def test_every_selector_picks_the_service_and_not_the_training_job():
    documents = built(MANIFESTS / "overlays/gpu")
    service = only("Deployment", documents)["spec"]["template"]["metadata"]["labels"]
    job = only("CronJob", documents)["spec"]["jobTemplate"]["spec"]["template"]
    for selector in (
        only("Service", documents)["spec"]["selector"],
        only("PodDisruptionBudget", documents)["spec"]["selector"]["matchLabels"],
        only("NetworkPolicy", documents)["spec"]["podSelector"]["matchLabels"],
    ):
        assert selector.items() <= service.items()
        assert not selector.items() <= job["metadata"]["labels"].items()


def test_the_settings_are_valid_and_hold_secrets_only_by_reference():
    documents = built(MANIFESTS / "base")
    assert "Secret" not in {document["kind"] for document in documents}
    settings = Settings(**tomllib.loads(only("ConfigMap", documents)["data"]["rollwatch.toml"]))
    [container] = only("Deployment", documents)["spec"]["template"]["spec"]["containers"]
    mounts = {mount["name"]: Path(mount["mountPath"]) for mount in container["volumeMounts"]}
    folders = {token.token_file.parent for token in settings.service.tokens.values()}
    assert folders == {mounts["tokens"]}


def test_the_gpu_overlay_trains_on_a_gpu_node_with_the_same_settings():
    documents = built(MANIFESTS / "overlays/gpu")
    pod = only("CronJob", documents)["spec"]["jobTemplate"]["spec"]["template"]["spec"]
    [container] = pod["containers"]
    assert container["resources"]["limits"]["nvidia.com/gpu"] == 1
    assert pod["nodeSelector"]
    assert pod["tolerations"]
    assert (
        pod["volumes"][0]["configMap"]["name"] == only("ConfigMap", documents)["metadata"]["name"]
    )
    assert build_parser(["run"]).parse_args(container["args"]).device == "cuda"


def helm(*options):
    command = [program("helm"), "template", "rollwatch", CHART, "--kube-version=1.30", *options]
    return subprocess.run(command, capture_output=True, text=True)


def rendered(*options):
    result = helm(*options)
    assert result.returncode == 0, result.stderr
    return list(filter(None, yaml.safe_load_all(result.stdout)))


@pytest.fixture(scope="module")
def operator(kubectl):
    """The Prometheus Operator's two kinds, by name only: their fields are not checked."""
    schema = {"type": "object", "x-kubernetes-preserve-unknown-fields": True}
    version = {"name": "v1", "served": True, "storage": True, "schema": {"openAPIV3Schema": schema}}
    for kind in ("ServiceMonitor", "PrometheusRule"):
        names, group = {"kind": kind, "plural": f"{kind.lower()}s"}, "monitoring.coreos.com"
        definition = {
            "apiVersion": "apiextensions.k8s.io/v1",
            "kind": "CustomResourceDefinition",
            "metadata": {"name": f"{names['plural']}.{group}"},
            "spec": {"group": group, "scope": "Namespaced", "names": names, "versions": [version]},
        }
        kubectl("apply", "-f", "-", documents=[definition]).check_returncode()
    kubectl("wait", "--for=condition=Established", "crd", "--all").check_returncode()


@pytest.mark.parametrize("values", [CHART / "values.yaml", *EXAMPLES], ids=lambda path: path.stem)
def test_the_api_server_accepts_the_chart(kubectl, operator, values):
    documents = rendered("-f", values)
    for one in documents:
        one["metadata"]["namespace"] = "rollwatch"
    result = dry_run(kubectl, documents)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("(server dry run)") == len(documents) >= 5
    text = only("ConfigMap", documents)["data"]["rollwatch.toml"]
    assert Settings(**tomllib.loads(text)).service.tokens


def _meaning(value, key=None):
    """A manifest less the order of its volumes, and the ways of noticing changed settings."""
    if isinstance(value, dict):
        return {at: _meaning(one, at) for at, one in value.items() if at != "checksum/settings"}
    if isinstance(value, list):
        return sorted(map(_meaning, value), key=lambda one: key == "args" or yaml.safe_dump(one))
    if key == "rollwatch.toml":
        return tomllib.loads(value)
    return re.sub(r"(?<=rollwatch-settings)-\w+", "", value) if isinstance(value, str) else value


def test_the_chart_and_the_kustomize_files_describe_the_same_installation():
    def by_kind(documents):
        named = ({**one, "metadata": one["metadata"]["name"]} for one in documents)
        return {one["kind"]: _meaning(one) for one in named if one["kind"] != "Namespace"}

    chart = rendered("-f", CHART.parent / "examples/replicated-gpu.yaml")
    assert by_kind(chart) == by_kind(built(MANIFESTS / "overlays/gpu"))


def test_the_image_that_training_records_follows_an_overlay(tmp_path):
    overlay = {
        "resources": [os.path.relpath(MANIFESTS / "overlays/gpu", tmp_path)],
        "images": [{"name": "rollwatch", "newName": "example.test/rollwatch", "newTag": "7"}],
    }
    (tmp_path / "kustomization.yaml").write_text(yaml.safe_dump(overlay))
    pod = only("CronJob", built(tmp_path))["spec"]["jobTemplate"]["spec"]["template"]["spec"]
    [container] = pod["containers"]
    assert container["env"][0]["value"] == container["image"] == "example.test/rollwatch:7"


def test_by_default_one_replica_keeps_its_data_on_a_volume_and_the_rules_are_the_tested_ones():
    documents = rendered("--set=alertRules.enabled=true")
    spec = only("Deployment", documents)["spec"]
    claim = {"claimName": only("PersistentVolumeClaim", documents)["metadata"]["name"]}
    assert (spec["replicas"], spec["strategy"]["type"]) == (1, "Recreate")
    assert {"name": "home", "persistentVolumeClaim": claim} in spec["template"]["spec"]["volumes"]
    rules = yaml.safe_load((MANIFESTS.parent / "monitoring/alerts.yaml").read_text())
    assert only("PrometheusRule", documents)["spec"] == rules


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        ("trainig.enabled=true", "trainig"),
        ("tokens.roles.ci={admin}", "promote"),
        ("training.enabled=true,training.gpu.enabled=true", "stores.secret"),
    ],
)
def test_the_chart_refuses_wrong_values(values, complaint):
    result = helm(f"--set={values}")
    assert result.returncode != 0 and complaint in result.stderr
