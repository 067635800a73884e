"""Build model files in a few words."""

from tests.datasets import write


def step(name, given, output=None, **more):
    return {"Name": name, "Input": given, **({"Output": output} if output else {}), **more}


def contrast(name, variables, weights, test="t"):
    return {"Name": name, "ConditionList": variables, "Weights": weights, "Test": test}


def node(level, x, steps=(), contrasts=(), by=None, name=None, dummies=False, **model):
    usual = {"Run": ["run", "subject"], "Subject": ["subject", "contrast"], "Dataset": ["contrast"]}
    return {
        "Level": level,
        "Name": name or level.lower(),
        "GroupBy": usual[level] if by is None else by,
        "Transformations": {"Transformer": "pybids-transforms-v1", "Instructions": list(steps)},
        "Model": {"Type": "glm", "X": x} | model,
        "Contrasts": list(contrasts),
    } | ({"DummyContrasts": {"Test": "t"}} if dummies else {})


def model(folder, *nodes, **more):
    content = {"Name": "test", "BIDSModelVersion": "1.0.0", "Nodes": list(nodes)} | more
    return write(folder / "model-test_smdl.json", content)


POOL = node("Subject", [1], dummies=True, Type="meta")
