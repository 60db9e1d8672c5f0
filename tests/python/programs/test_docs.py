"""Every snippet of code in the README and the docs runs. A page's snippets share a scope."""

import re

import pytest
import torch
from oracle import ROOT, model_loop, run

import lagssm_torch as lag
from lagssm_torch import jobs

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if snippets(page, "python")], ids=lambda page: page.name
)
def test_python_snippets_run(page, tmp_path):
    (tmp_path / "page.py").write_text(
        "\n".join([*snippets(page, "python"), "print('reached the end')"])
    )
    assert (
        "reached the end" in run(tmp_path / "page.py", cwd=tmp_path, GLOO_SOCKET_IFNAME="lo").stdout
    )


def test_the_cpp_snippet_builds_in_a_project_of_its_own(tmp_path):
    (source,), (project,) = (
        [text for page in PAGES for text in snippets(page, kind)] for kind in ("cpp", "cmake")
    )
    (tmp_path / "main.cpp").write_text(source)
    (tmp_path / "CMakeLists.txt").write_text(project)
    prefix = f"-DCMAKE_PREFIX_PATH={lag.build_info().cmake_prefix}"
    run(
        "cmake",
        "-S",
        tmp_path,
        "-B",
        tmp_path / "build",
        prefix,
        "-DCMAKE_EXE_LINKER_FLAGS=-Wl,--as-needed",
    )
    run("cmake", "--build", tmp_path / "build")
    assert run(tmp_path / "build/app", cwd=tmp_path).stdout == "[2, 8, 16]\n"


@pytest.mark.parametrize("is_installed", [False, True])
def test_the_c_snippet_builds_in_a_project_of_c_alone(is_installed, tmp_path):
    (source,) = (text for page in PAGES for text in snippets(page, "c"))
    (tmp_path / "main.c").write_text(source)
    finding = f'add_subdirectory("{ROOT}/runtime" runtime EXCLUDE_FROM_ALL)'
    if is_installed:
        finding = f'find_package(lagssm_runtime REQUIRED PATHS "{tmp_path}/prefix")'
        run("make", "-C", ROOT, "runtime")
        run("cmake", "--install", ROOT / "build/runtime", "--prefix", tmp_path / "prefix")
    (tmp_path / "CMakeLists.txt").write_text(
        f"cmake_minimum_required(VERSION 3.22)\nproject(app C)\n{finding}\n"
        "add_executable(app main.c)\ntarget_link_libraries(app PRIVATE lagssm::runtime)\n"
    )
    run("cmake", "-S", tmp_path, "-B", tmp_path / "build")
    run("cmake", "--build", tmp_path / "build", "-j", 2)
    model = lag.LagSSMModel(1, 1, 4, 2, kind="tanh", basis=lag.bases.Legendre(2), dt=0.1)
    lag.export(model, tmp_path / "effect.lagssm", 44100)
    click = 0.5 * (torch.arange(532) == 500)[None, :, None]
    expected = model_loop(lag.resampled(model, 48000 / 44100), click)[0][0, -1, 0].item()
    assert float(run(tmp_path / "build/app", cwd=tmp_path).stdout) == pytest.approx(
        expected, abs=1e-5
    )


@pytest.mark.parametrize(
    "page", [*PAGES, *ROOT.glob("benchmarks/results/*.md")], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for name, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not heading or heading in anchors_of(target), f"{name}#{heading}"


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}


def test_the_amps_guide_builds_the_model_of_a_capture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    captured, scope = jobs.capture(steps=2, out="run"), {}
    exec(snippets(ROOT / "docs/amps.md", "python")[0], scope)
    lag.load_checkpoint(scope["model"], "run/checkpoint.pt")
    assert torch.equal(scope["model"](x := torch.randn(9, 1))[0], captured.model(x)[0])
