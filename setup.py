"""Build the package from the facts in settings.ini."""

from configparser import ConfigParser
from pathlib import Path

from setuptools import find_packages, setup

settings = ConfigParser(interpolation=None)
settings.read(Path(__file__).with_name("settings.ini"), encoding="utf-8")


def lines(text: str) -> list[str]:
    return text.strip().splitlines()


setup(
    version=settings["package"]["version"],
    install_requires=lines(settings["package"]["requirements"]),
    extras_require={name: lines(text) for name, text in settings["extras"].items()},
    entry_points={"console_scripts": lines(settings["package"]["console_scripts"])},
    packages=[*find_packages(include=["screening_nb*"]), "screening_nb.templates"],
    package_dir={"screening_nb": "screening_nb", "screening_nb.templates": "nbs/templates"},
    package_data={"screening_nb": ["py.typed", "__init__.pyi"], "screening_nb.templates": ["*"]},
)
