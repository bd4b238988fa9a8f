"""The package works with no other package installed."""

import importlib.metadata
import importlib.util
import pickle

import memberd

assert not importlib.metadata.requires("memberd")
assert not any(map(importlib.util.find_spec, ["numpy", "pandas", "polars", "pyarrow"]))
assert {"py.typed", "_native.pyi"} <= {file.name for file in importlib.metadata.files("memberd")}
blocked = pickle.loads(pickle.dumps(memberd.Set.build([".a.example"], key_type="domain")))
answers = blocked.contains_many(["x.a.example", None, "b.example"])
assert answers == [True, None, False]
# Arrow is written with no Python library for it.
assert len(answers.__arrow_c_array__()) == 2
assert blocked.explain_many(["x.a.example"])[0]["entry"] == ".a.example"
