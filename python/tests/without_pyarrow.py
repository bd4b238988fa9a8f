"""pandas has no Arrow columns without pyarrow, and its keys are read all the same."""

import importlib.util

import memberd
import pandas

assert not importlib.util.find_spec("pyarrow")
found = memberd.Set.build(["a", "7"])
for kind in [object, "str", "string", "category"]:
    assert found.contains_many(pandas.Series(["a", None, "b"], dtype=kind)) == [True, None, False]
for kind in ["Int64", "float32"]:
    assert found.contains_many(pandas.Series([7, None, 8], dtype=kind)) == [True, None, False]
assert found.contains_many(["a", None]).to_pandas([5, 6]).to_dict() == {5: True, 6: None}
assert pandas.DataFrame(found.explain_many(["a"]))["entry"].tolist() == ["a"]
