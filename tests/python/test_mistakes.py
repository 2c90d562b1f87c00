"""Mistakes of a port, planted in copies of the interpreter, are shown by its small scripts."""

import re
import resource
from dataclasses import dataclass
from pathlib import Path

from support import LINKED, ROOT, STRICT, TestCase, run, scratch, succeed

from bench.runner.interpreter import SOURCES

COMPILE = ["cc", "-std=gnu11", "-O2", "-w", f"-I{SOURCES}", f"-I{ROOT / 'include'}"]
STAGES = {"untyped": (0, 0), "half": (1, 0), "tagged": (1, 1)}
BINDING = "on_pinfold.c"


@dataclass(frozen=True)
class Mistake:
    """`right` becomes `wrong` in `file`. A line of the library's must then match `named`."""

    file: str
    right: str
    wrong: str
    named: str | None
    stage: str = "tagged"


MISTAKES = {
    "a pointer left out of a layout": Mistake(
        BINDING,
        r"POINTER\(class, ",
        "POINTER(",
        r'offset 8 of the "Instance".* not declared',
    ),
    "a value left out of a layout": Mistake(
        BINDING,
        r"PINFOLD_VALUE\(receiver\), ",
        "",
        r'offset 8 of the "Method".* not declared',
    ),
    "a value declared as a pointer": Mistake(
        BINDING,
        r"VALUE\(closed\)",
        "POINTER(closed)",
        r'offset 16 of the "Upvalue".* declared as a pointer',
    ),
    "a pointer declared as a value": Mistake(
        BINDING,
        r"POINTER\(items\)",
        "VALUE(items)",
        r'offset 16 of the "List".* declared as a value',
    ),
    "the offset of a table for that of its buffer": Mistake(
        BINDING,
        r"PINFOLD_STRUCT\(Map, .*\)",
        'gc_define_struct("Map", sizeof(Map), (size_t[]){offsetof(Map, table)}, 1)',
        r'offset 16 of the "Map".* not declared',
    ),
    "values not defined": Mistake(
        BINDING,
        r"require\(gc_define_values\(.*",
        "",
        r"gc_define_values has not been called",
        stage="untyped",
    ),
    "no barrier in an old object": Mistake(
        "vm.c",
        r"set_value\(place, place, \*--top\)",
        "*place = *--top",
        r'without gc_write: offset 16 of the "Upvalue"',
    ),
    "no barrier in an object that the stack holds": Mistake(
        "containers.c",
        r"set_pointer\(list, &list->items, items\)",
        "list->items = items",
        r'without gc_write: offset 16 of the "List"',
    ),
    "memmove for gc_write_range": Mistake(
        "containers.c",
        r"copy_elements\(list->items, index \+ 1, (.*)\);",
        r"memmove(list->items + index + 1, list->items + index, 8 * (list->count++ - index));",
        r'without gc_write: offset \d+ of the "Value\[\]"',
    ),
    "a pointer kept only in malloc's memory": Mistake(
        "containers.c",
        r"Value \*pairs = new_buffer\(2 \* \(size_t\)capacity\)",
        "Value *pairs = __builtin_calloc(2 * (size_t)capacity, sizeof(Value))",
        r"such as malloc's, but points at the \"\w+\"",
        stage="half",
    ),
    "a root that is not registered": Mistake(
        "vm.c",
        r"memory_add_stack\(stack_end, more\);",
        "",
        r"such as malloc's, but points at the \"\w+\"",
    ),
    "a pointer into a buffer, kept over a call": Mistake(
        "vm.c",
        r"constants = closure->function->constants->items;",
        "static Value **cache; cache = cache ? cache : calloc(MOST_FRAMES, 8);"
        "constants = cache[frame - frames] = ip == code"
        " ? closure->function->constants->items : cache[frame - frames];",
        r'the "Value\[\]" .*has moved',
    ),
    "hashing by address": Mistake(
        "containers.c",
        r"identity_hash\(unboxed\(key\)\)",
        "hash_bits(key)",
        None,
    ),
    "a buffer that is read after gc_free": Mistake(
        "containers.c",
        r"\*old = table->pairs;",
        "*old = table->pairs; void gc_free(void *); gc_free(old);",
        r"touched offset \d+ of the untyped object .*has been freed",
        stage="half",
    ),
}


class Mistakes(TestCase):
    folder: Path
    objects: dict[str, Path]

    @classmethod
    def setUpClass(cls) -> None:
        resource.setrlimit(resource.RLIMIT_CORE, (0, resource.getrlimit(resource.RLIMIT_CORE)[1]))
        cls.folder = scratch()
        cls.objects = {}

    def compiled(self, text: str, *flags: str) -> Path:
        key = repr((text, flags))
        if key not in self.objects:
            output = self.objects[key] = self.folder / f"{len(self.objects)}.o"
            command = [*COMPILE, *flags, "-c", "-x", "c", "-", "-o", str(output)]
            done = run(*command, stdin=text)
            self.assertEqual(done.returncode, 0, done.stderr)
        return self.objects[key]

    def build(self, stage: str, mistake: Mistake | None = None) -> Path:
        files = [path for path in SOURCES.glob("*.c") if not path.name.startswith("on_")]
        texts = {path.name: path.read_text() for path in [*files, SOURCES / BINDING]}
        if mistake:
            texts[mistake.file], count = re.subn(mistake.right, mistake.wrong, texts[mistake.file])
            self.assertEqual(count, 1, f"{mistake.file} must match {mistake.right} once")
        flags = "-DTAGGED_OBJECTS={} -DTAGGED_BUFFERS={}".format(*STAGES[stage]).split()
        objects = [self.compiled(texts.pop(BINDING), *flags), *map(self.compiled, texts.values())]
        program = self.folder / "interpreter"
        succeed("cc", *objects, *LINKED, "-lm", "-o", program)
        return program

    def run_script(self, program: Path, script: Path) -> tuple[bool, str]:
        """Whether it passes, and what it prints on standard error."""
        done = run(program, script, **STRICT)
        return (done.returncode, done.stdout) == (0, "ok\n"), done.stderr

    def scripts(self) -> list[Path]:
        return sorted((SOURCES / "tests").glob("*.script"))

    def test_the_right_interpreter_is_not_accused(self) -> None:
        for stage in STAGES:
            program = self.build(stage)
            for script in self.scripts():
                with self.subTest(stage=stage, script=script.name):
                    self.assertEqual(self.run_script(program, script), (True, ""))

    def test_each_mistake_is_shown(self) -> None:
        for name, mistake in MISTAKES.items():
            with self.subTest(name):
                program, printed = self.build(mistake.stage, mistake), ""
                for script in self.scripts():
                    passes, errors = self.run_script(program, script)
                    printed += errors
                    line = f"^pinfold: .*{mistake.named}"
                    if re.search(line, errors, re.MULTILINE) if mistake.named else not passes:
                        break
                else:
                    self.fail(f"no script shows it:\n{printed[:2000]}")
