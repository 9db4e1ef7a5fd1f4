"""A team's own pipeline, which runs rollwatch's and acts on what its gates decide."""

from typing import NamedTuple

from kfp import dsl

from pipelines.definition import build_pipeline


class Outputs(NamedTuple):
    model_status: str
    detector_decision: str


@dsl.component(base_image="python:3.11", install_kfp_package=False)
def act(action: str, kind: str, version: int):
    print("parent:", action, kind, version)


def build_parent(settings):
    retrain = build_pipeline(settings)

    @dsl.pipeline(name="parent")
    def parent(data: str, with_model: bool, with_detector: bool) -> Outputs:
        outputs = retrain(data=data, with_model=with_model, with_detector=with_detector).outputs
        for kind in ("model", "detector"):
            version = outputs[f"{kind}_version"]
            with dsl.If(outputs[f"{kind}_decision"] == "passed"):
                act(action="deploy", kind=kind, version=version)
            with dsl.Elif(outputs[f"{kind}_decision"] == "refused"):
                act(action="alert", kind=kind, version=version)
        return Outputs(outputs["model_status"], outputs["detector_decision"])

    return parent
