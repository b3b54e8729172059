import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from pnneuron.engines import prepare

ROOT = Path(__file__).parents[1]
SHIPPED = ("*.py", "*.pyi", "*.mod", "*.hoc", "*.csv", "*.jinja")


def test_a_wheel_built_from_the_sdist_is_whole_and_runs_read_only_from_a_path_with_spaces(tmp_path, python):
    source, site = tmp_path / "source", tmp_path / "site packages"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "out", "build", "*.egg-info", "__pycache__"))
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", source], check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(site)
    for folder, inside in (("pnneuron", "pnneuron"), ("mod", "pnneuron/mod"), ("hoc", "pnneuron/hoc")):
        files = [file.relative_to(ROOT / folder) for kind in SHIPPED for file in (ROOT / folder).rglob(kind)]
        assert files and all((site / inside / file).is_file() for file in files)
    before = sorted(site.rglob("*"))
    for path in before:
        path.chmod(0o555)
    code = """
        import pnneuron as pn
        from pnneuron.paths import sources
        from pnneuron.engines.fast.kernel import advance
        network = pn.Network([pn.shifman_cell()], threshold=-58, duration=10)
        print(sources("mod"), *(len(pn.simulate(network, engine).spikes[0]) for engine in ("neuron", "fast")), sep="|")
        assert advance.stats.cache_hits and not advance.stats.cache_misses, "the checkout's kernel serves this copy too"
    """
    prepare("fast")
    out = python(code, PYTHONPATH=str(site), PYTHONDONTWRITEBYTECODE="1", PATH=os.defpath)
    assert out.strip().split("|") == [str(site / "pnneuron/mod"), "4", "4"]
    # Root can write anywhere, so look as well.
    assert sorted(site.rglob("*")) == before
