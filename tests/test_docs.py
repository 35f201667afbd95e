"""The docs' code runs as pasted and prints what its comments say; links and signatures are true."""

import ast
import inspect
import io
import re
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for path in [
        ROOT / "README.md",
        ROOT / "examples/README.md",
        *sorted(ROOT.glob("docs/**/*.md")),
    ]
}
TOKEN = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?|[A-Za-z_]+")


def agrees(printed, claimed):
    """To the digits that the claim shows."""
    if claimed[0].isalpha():
        return printed == claimed
    digits = len(claimed.partition(".")[2])
    return abs(float(printed) - float(claimed)) <= (0.51 * 10.0**-digits if digits else 1e-12)


@pytest.mark.usefixtures("figures")
@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if "```python" in text])
def test_the_code_prints_what_it_says(page):
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL))
    claims, outputs = re.findall(r"^print\(.*# (.*)$", code, re.MULTILINE), []

    def record(*values):
        print(*values, file=(output := io.StringIO()))
        outputs.append(output.getvalue())

    exec(compile(code, page, "exec"), {"print": record, "__name__": "page"})
    assert len(outputs) == len(claims) > 0
    wrong = [
        (output, claim)
        for output, claim in zip(outputs, claims, strict=True)
        if len(TOKEN.findall(output)) != len(TOKEN.findall(claim))
        or not all(map(agrees, TOKEN.findall(output), TOKEN.findall(claim)))
    ]
    assert not wrong


def test_every_link_leads_somewhere():
    slug = lambda title: re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
    linked = set()
    for page, text in PAGES.items():
        prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
        for link in re.findall(r'(?:\]\(|src=")([^)"]+)', prose):
            name, _, anchor = link.partition("#")
            target = ((ROOT / page).parent / name).resolve() if name else ROOT / page
            assert target.exists(), (page, link)
            linked.add(target)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in map(slug, titles), (page, link)
    assert {*ROOT.glob("docs/**/*.md"), *ROOT.glob("examples/*.py")} <= linked


def test_the_api_page_has_every_public_name_with_its_true_signature():
    sections = re.findall(r"^## `(.*?)`\n(.*?)(?=^## )", PAGES["docs/api.md"], re.M | re.S)
    assert len(sections) == 4
    for module_name, text in sections:
        module = import_module(module_name)
        for name in module.__all__:
            assert re.search(rf"`{name}[`(]", text), name
        for name, claimed in re.findall(r"^\| `(\w+)(\(.*?\))` \|", text, re.MULTILINE):
            parameters = inspect.signature(getattr(module, name)).parameters.values()
            bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
            assert claimed == str(bare), name


def test_the_model_pages_name_every_closed_form():
    text = "".join(text for page, text in PAGES.items() if Path(page).parent.name == "models")
    records = "Laws", "_Counts", "_Search", "Row", "Surveys"  # which no user meets
    for path in [*ROOT.glob("impulsive/models/*.py"), *ROOT.glob("continuous/*.py")]:
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ClassDef) and node.name not in records:
                for method in node.body:
                    if isinstance(method, ast.FunctionDef) and method.name[0] != "_":
                        assert f"{method.name}(" in text, (node.name, method.name)
