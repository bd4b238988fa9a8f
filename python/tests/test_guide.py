"""The guide's examples run as one script, and their types check."""

import re
import subprocess
import sys

from recipe import Recipe


def test_the_examples_run_and_are_well_typed(processes, tmp_path):
    guide = Recipe("docs/guides/use-from-python.md", processes, tmp_path)
    guide.env["MEMBERD_ADMIN_TOKEN"] = "secret"
    guide.start_servers()
    blocks = re.findall(r"```python\n(.*?)```", guide.text, re.DOTALL)
    assert len(blocks) == 8
    (tmp_path / "examples.py").write_text("\n".join(blocks))
    subprocess.run([sys.executable, "examples.py"], cwd=tmp_path, env=guide.env, check=True, timeout=120)
    mypy = [sys.executable, "-m", "mypy", "--strict", "--disable-error-code", "import-untyped", "examples.py"]
    subprocess.run(mypy, cwd=tmp_path, check=True)
