"""The configs and policies that come with the package, and ``vsoed configs``."""

from pathlib import Path

from .parser import Parser


def _folder(name: str) -> Path:
    """Inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / name if (package / name).is_dir() else package.parent / name


def configs() -> dict[str, Path]:
    root = _folder("configs")
    paths = sorted(root.rglob("*.yaml"), key=lambda path: (len(path.parts), path.with_suffix("")))
    return {path.relative_to(root).with_suffix("").as_posix(): path for path in paths}


def policy_path(given: str) -> Path:
    """A policy's file from its path, its run's folder, or a shipped policy's name."""
    path = Path(given)
    if (path / "policy.safetensors").is_file():
        return path / "policy.safetensors"
    shipped = {file.stem: file for file in (_folder("data") / "policies").glob("*.safetensors")}
    return path if path.is_file() else shipped.get(given, path)


def run(command: str, args: list[str]) -> None:
    Parser(command).parse_args(args)
    pad = max(map(len, configs())) + 2
    for name, path in configs().items():
        print(f"{name:<{pad}}{path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}")


def policy_name(path: Path) -> str:
    """A run's policy goes by its folder."""
    return path.resolve().parent.name if path.stem == "policy" else path.stem
