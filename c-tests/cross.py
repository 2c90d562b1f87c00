"""What the C tests are built for and run on, where that is not this machine."""

from __future__ import annotations

import argparse
import platform
import shlex
from dataclasses import dataclass, replace

# What a directive may name in `except=`. A target has each of these that is true of it.
TRAITS = ("x86_64", "aarch64", "qemu-user", "qemu-system", "47-bit", "musl", "static", "old-glibc")
COMPILERS = {"gcc": "cc", "g++": "cxx", "clang": "clang", "clang++": "clangxx"}


def trait(text: str) -> str:
    if text not in TRAITS:
        raise ValueError(f"{text} is none of {', '.join(TRAITS)}")
    return text


@dataclass(frozen=True)
class Target:
    traits: tuple[str, ...] = (platform.machine(),)
    # A compiler's usual name, and the command that takes its place.
    compilers: tuple[tuple[str, str], ...] = ()
    link_flags: tuple[str, ...] = ()
    emulator: tuple[str, ...] = ()

    def built(self) -> Target:
        """What bears on an executable, which is the same with an emulator and without."""
        traits = tuple(name for name in self.traits if name != "qemu-user")
        return replace(self, traits=traits, emulator=())

    def compiler(self, name: str) -> list[str]:
        """The command, which tells the tests of each trait as in -DTARGET_OLD_GLIBC."""
        macros = [f"-DTARGET_{name.upper().replace('-', '_')}" for name in self.built().traits]
        return [*shlex.split(dict(self.compilers).get(name, name)), *macros]

    def link(self, asked: str) -> str | None:
        """The way to link that takes the place of the one asked for, if the target has any."""
        if "static" in self.traits:
            return None if asked in ("none", "boehm") else "static"
        if "musl" in self.traits or "old-glibc" in self.traits:
            # Boehm's library is not installed for these.
            return {"boehm": None, "preload": "shared"}.get(asked, asked)
        return asked

    def start(self, command: list[str], settings: dict[str, str]) -> list[str]:
        """The command for this machine. It takes the settings that an emulator must not obey."""
        if self.emulator:
            settings["TEST_EMULATOR"] = " ".join(self.emulator)
        if self.emulator and "LD_PRELOAD" in settings:
            command = ["-E", f"LD_PRELOAD={settings.pop('LD_PRELOAD')}", *command]
        return [*self.emulator, *command]

    @staticmethod
    def add_options(parser: argparse.ArgumentParser) -> None:
        add = parser.add_argument_group("another target").add_argument
        add("--trait", action="append", choices=TRAITS, help="what is true of it; repeatable")
        for name, option in COMPILERS.items():
            add(f"--{option}", metavar="COMMAND", default=name, help=f"in place of {name}")
        add("--link-flags", metavar="FLAGS", default="", help="last, in each executable's link")
        add("--emulator", metavar="COMMAND", default="", help="qemu-user and its options")

    @staticmethod
    def from_options(options: argparse.Namespace) -> Target:
        chosen = ((name, getattr(options, option)) for name, option in COMPILERS.items())
        return Target(
            tuple(options.trait or Target.traits),
            tuple((name, command) for name, command in chosen if command != name),
            tuple(shlex.split(options.link_flags)),
            tuple(shlex.split(options.emulator)),
        )
