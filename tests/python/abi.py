"""What a compiled program may depend on. Run as a script, this rewrites packaging/abi/."""

import re

from support import BUILT, ROOT, run, scratch, succeed

RECORDS = ROOT / "packaging/abi"
HEADER = ROOT / "include/pinfold.h"


def symbols() -> str:
    """Each library's soname and exports, with the size of those that are not code."""
    lines = []
    for library in [BUILT / "libpinfold.so", BUILT / "libpinfold_malloc.so"]:
        sonames = re.findall(r"soname: \[(.*)\]", succeed("readelf", "-d", library).stdout)
        lines.append(f"[{' '.join(sonames)}]")
        table = succeed("readelf", "--dyn-syms", "--wide", library).stdout
        rows = [row.split() for row in table.splitlines() if re.match(r"\s*\d+:", row)]
        lines += sorted(
            row[7] if row[3] == "FUNC" else f"{row[7]} {row[3].lower()} {row[2]}"
            for row in rows
            if row[6] != "UND"
        )
    return "\n".join(lines) + "\n"


def layout() -> str:
    """Constants, offsets as the compiler sees them, and the inline paths without their comments."""
    header = HEADER.read_text()
    code = re.sub(r"/\*.*?\*/|//[^\n]*", "", header, flags=re.DOTALL)
    facts = [(name, name) for name in re.findall(r"#define (PINFOLD_(?!VERSION)\w+) \d", code)]
    for name, body in re.findall(r"typedef struct (\w+) \{(.*?)\}", code, flags=re.DOTALL):
        facts.append((f"sizeof {name}", f"sizeof({name})"))
        for member in re.findall(r"(\w+)(?:\[\w+\])?;", body):
            facts.append((f"{name}.{member}", f"offsetof({name}, {member})"))
    for word in ["limit", "window_start", "window_size"]:
        facts.append((f"thread-local {word}, from the cursor", f"paths.{word} - paths.cursor"))
    facts.append(("thread-local cursor", "paths.cursor - pinfold_locals()"))
    # Type words, and the headers made from them, without the bits that number a type.
    for what, word in [
        ("type of a 24-byte struct", "structure"),
        ("type of an array of 8-byte elements", "array"),
        ("header of that struct", "((uint64_t *)gc_new(structure))[-1]"),
        ("header of that array, of length 5", "((uint64_t *)gc_new_array(array, 5))[-1]"),
    ]:
        facts += [
            (f"{what}, bits {low}-{low + 15}", f"{word} >> {low} & 0xffff") for low in (32, 48)
        ]

    prints = "".join(f'printf("{what} = %zu\\n", (size_t)({value}));\n' for what, value in facts)
    source = f"""#include <pinfold.h>
        #include <stdio.h>
        int main(void) {{
            gc_fast_paths paths = {{.struct_size = sizeof paths}};
            gc_get_fast_paths(&paths);
            gc_type structure = gc_define_struct("s", 24, NULL, 0);
            gc_type array = gc_define_array("a", 8, NULL, 0);
            {prints}
        }}"""
    probe = scratch() / "probe"
    flags = [f"-I{HEADER.parent}", f"-L{BUILT}", "-lpinfold", f"-Wl,-rpath,{BUILT}"]
    compiled = run("cc", "-xc", "-", "-o", probe, *flags, stdin=source)
    assert compiled.returncode == 0, compiled.stderr
    inline = re.findall(r"^PINFOLD_INLINE .*?^\}", code, flags=re.DOTALL | re.MULTILINE)
    assert inline, "the header has no inline paths"
    lines = [line.strip() for function in inline for line in function.splitlines() if line.strip()]
    return succeed(probe).stdout + "\n" + "\n".join(lines) + "\n"


if __name__ == "__main__":
    RECORDS.mkdir(exist_ok=True)
    (RECORDS / "symbols.txt").write_text(symbols())
    (RECORDS / "layout.txt").write_text(layout())
